// Package vhd maps a Virtual PC or Hyper-V virtual hard disk. [Join] puts a
// split image together, and [Open] maps it.
//
//	fixed         | data | footer |
//	dynamic       | footer copy | header | BAT | bitmap, block | bitmap, block | footer |
//	differencing  | footer copy | header | BAT | parent locators | bitmap, block | footer |
//
// The block allocation table (BAT) gives each block's sector in the file. A
// block's bitmap says which of its sectors are here; the others are the
// parent's, or zeros. All numbers are big-endian.
package vhd

import "encoding/binary"

var be = binary.BigEndian
