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
