//go:build !purego

#include "textflag.h"

// func subWord(word uint32) uint32
TEXT ·subWord(SB), NOSPLIT, $0-12
	MOVL            word+0(FP), AX
	MOVL            AX, X0
	PSHUFD          $0, X0, X0
	AESKEYGENASSIST $0, X0, X0
	MOVL            X0, AX
	MOVL            AX, ret+8(FP)
	RET

// func invMixColumns(key *roundKey)
TEXT ·invMixColumns(SB), NOSPLIT, $0-8
	MOVQ   key+0(FP), AX
	MOVOU  (AX), X0
	AESIMC X0, X0
	MOVOU  X0, (AX)
	RET

// X0 to X7 hold eight blocks, X8 a round key and X9 a mask.
#define EACH(STEP) STEP(0, X0); STEP(16, X1); STEP(32, X2); STEP(48, X3); STEP(64, X4); STEP(80, X5); STEP(96, X6); STEP(112, X7)
#define FIRST(at, X) MOVOU at(DI), X; MOVOU at(SI), X9; PXOR X8, X; PXOR X9, X
#define MIDDLE(at, X) AESDEC X8, X
#define LAST(at, X) AESDECLAST X8, X; MOVOU at(DX), X9; PXOR X9, X; MOVOU X, at(DI)

// func decryptBlocks(keys []roundKey, blocks, before, after []byte)
TEXT ·decryptBlocks(SB), NOSPLIT, $0-96
	MOVQ keys_base+0(FP), R8
	MOVQ keys_len+8(FP), R9
	SHLQ $4, R9
	LEAQ -16(R8)(R9*1), R9     // the last round key
	MOVQ blocks_base+24(FP), DI
	MOVQ blocks_len+32(FP), CX
	MOVQ before_base+48(FP), SI
	MOVQ after_base+72(FP), DX
	SHRQ $7, CX
	JZ   done

eight:
	MOVOU (R8), X8
	EACH(FIRST)
	LEAQ  16(R8), AX

round:
	MOVOU (AX), X8
	EACH(MIDDLE)
	ADDQ  $16, AX
	CMPQ  AX, R9
	JB    round

	MOVOU (R9), X8
	EACH(LAST)
	ADDQ  $128, DI
	ADDQ  $128, SI
	ADDQ  $128, DX
	DECQ  CX
	JNZ   eight

done:
	RET

// Each Z register holds four blocks: Z0 to Z7 data, Z8 to Z15 their tweaks, Z16 a
// round key and Z17 the reduction of GF(2^128). Z18 and Z19 are scratch.
#define WIDE_EACH(STEP) STEP(0, Z0, Z8); STEP(64, Z1, Z9); STEP(128, Z2, Z10); STEP(192, Z3, Z11); STEP(256, Z4, Z12); STEP(320, Z5, Z13); STEP(384, Z6, Z14); STEP(448, Z7, Z15)
#define WIDE_FIRST(at, Z, TWEAK) VMOVDQU64 at(DI), Z; VPTERNLOGQ $0x96, Z16, TWEAK, Z
#define WIDE_MIDDLE(at, Z, TWEAK) VAESDEC Z16, Z, Z
#define WIDE_LAST(at, Z, TWEAK) VAESDECLAST Z16, Z, Z; VPXORQ TWEAK, Z, Z; VMOVDQU64 Z, at(DI)

// CARRY adds to TWEAK the bits in Z18, which a shift pushed out of its two halves.
#define CARRY(TWEAK) VPCLMULQDQ $0x01, Z17, Z18, Z19; VPSLLDQ $8, Z18, Z18; VPTERNLOGQ $0x96, Z18, Z19, TWEAK

// ADVANCE makes TWEAK the tweaks that come n blocks after those of Z8.
#define ADVANCE(n, TWEAK) VPSRLQ $(64-n), Z8, Z18; VPSLLQ $n, Z8, TWEAK; CARRY(TWEAK)

// The shifts that make the first four tweaks: a byte for each half of each.
#define FIRST_SHIFTS $0x0303020201010000
#define FIRST_CARRIES $0x3d3d3e3e3f3f4040

// func decryptWideXTS(keys []roundKey, sector []byte, firstTweak *[16]byte)
TEXT ·decryptWideXTS(SB), NOSPLIT, $0-56
	MOVQ keys_base+0(FP), R8
	MOVQ keys_len+8(FP), R9
	SHLQ $4, R9
	LEAQ -16(R8)(R9*1), R9       // the last round key
	MOVQ sector_base+24(FP), DI
	MOVQ sector_len+32(FP), CX
	SHRQ $9, CX
	JZ   done

	MOVQ            $0x87, AX
	VPBROADCASTQ    AX, Z17
	MOVQ            firstTweak+48(FP), AX
	VBROADCASTI32X4 (AX), Z8
	MOVQ            FIRST_SHIFTS, AX
	VMOVQ           AX, X0
	VPMOVZXBQ       X0, Z0
	MOVQ            FIRST_CARRIES, AX
	VMOVQ           AX, X1
	VPMOVZXBQ       X1, Z1
	VPSRLVQ         Z1, Z8, Z18
	VPSLLVQ         Z0, Z8, Z8
	CARRY(Z8)

thirtyTwo:
	ADVANCE(4, Z9)
	ADVANCE(8, Z10)
	ADVANCE(12, Z11)
	ADVANCE(16, Z12)
	ADVANCE(20, Z13)
	ADVANCE(24, Z14)
	ADVANCE(28, Z15)
	VBROADCASTI32X4 (R8), Z16
	WIDE_EACH(WIDE_FIRST)
	LEAQ            16(R8), AX

round:
	VBROADCASTI32X4 (AX), Z16
	WIDE_EACH(WIDE_MIDDLE)
	ADDQ            $16, AX
	CMPQ            AX, R9
	JB              round

	VBROADCASTI32X4 (R9), Z16
	WIDE_EACH(WIDE_LAST)
	ADVANCE(32, Z8)
	ADDQ            $512, DI
	DECQ            CX
	JNZ             thirtyTwo
	VZEROUPPER

done:
	RET
