//go:build !amd64 || purego

package sectorcrypt

func hardwareDecrypter([]byte) blockDecrypter { return nil }

func wideXTS([]byte) func(sector, tweaks []byte) { return nil }
