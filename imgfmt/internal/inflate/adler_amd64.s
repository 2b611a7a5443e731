//go:build !purego

#include "textflag.h"

// The weight of each byte in a row of 64: 64, 63, ... 1.
DATA weights<>+0(SB)/8, $0x393a3b3c3d3e3f40
DATA weights<>+8(SB)/8, $0x3132333435363738
DATA weights<>+16(SB)/8, $0x292a2b2c2d2e2f30
DATA weights<>+24(SB)/8, $0x2122232425262728
DATA weights<>+32(SB)/8, $0x191a1b1c1d1e1f20
DATA weights<>+40(SB)/8, $0x1112131415161718
DATA weights<>+48(SB)/8, $0x090a0b0c0d0e0f10
DATA weights<>+56(SB)/8, $0x0102030405060708
GLOBL weights<>(SB), RODATA|NOPTR, $64

// func sumsAVX2(b []byte) (plain, weighted uint32)
TEXT ·sumsAVX2(SB), NOSPLIT, $0-32
	MOVQ     b_base+0(FP), SI
	MOVQ     b_len+8(FP), CX
	VMOVDQU  weights<>+0(SB), Y8
	VMOVDQU  weights<>+32(SB), Y9
	VPCMPEQW Y10, Y10, Y10
	VPABSW   Y10, Y10              // ones
	VPXOR    Y11, Y11, Y11         // zeros
	VPXOR    Y0, Y0, Y0            // sum of the bytes
	VPXOR    Y1, Y1, Y1            // sum of the bytes, weighted within their rows
	VPXOR    Y2, Y2, Y2            // sum of Y0 as it was before each row

row:
	VMOVDQU    (SI), Y3
	VMOVDQU    32(SI), Y4
	VPADDD     Y0, Y2, Y2
	VPSADBW    Y11, Y3, Y5
	VPSADBW    Y11, Y4, Y6
	VPADDD     Y5, Y6, Y5
	VPADDD     Y5, Y0, Y0
	VPMADDUBSW Y8, Y3, Y3    // at most 255*(64+63), so it does not saturate
	VPMADDUBSW Y9, Y4, Y4
	VPMADDWD   Y10, Y3, Y3
	VPMADDWD   Y10, Y4, Y4
	VPADDD     Y3, Y4, Y3
	VPADDD     Y3, Y1, Y1
	ADDQ       $64, SI
	SUBQ       $64, CX
	JA         row

	// Every later row adds 64 to the weight of a byte. Then add up the lanes.
	VPSLLD       $6, Y2, Y2
	VPADDD       Y2, Y1, Y1
	VPHADDD      Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPADDD       X1, X0, X0
	VPHADDD      X0, X0, X0
	VMOVD        X0, AX
	VPEXTRD      $1, X0, BX
	MOVL         AX, plain+24(FP)
	MOVL         BX, weighted+28(FP)
	VZEROUPPER
	RET
