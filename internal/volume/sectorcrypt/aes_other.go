//go:build !amd64 || purego

package sectorcrypt

func hardwareDecrypter([]byte) blockDecrypter { return nil }
