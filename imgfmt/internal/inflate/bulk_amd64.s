//go:build !purego

#include "go_asm.h"
#include "textflag.h"

#define SPLAT(value, x, y) \
	MOVL         $(value), AX; \
	VMOVD        AX, x;        \
	VPBROADCASTD x, y

// func prepareAVX2(afterLiteral, litLen *[1 << distBits]entry)
TEXT ·prepareAVX2(SB), NOSPLIT, $0-16
	MOVQ afterLiteral+0(FP), DI
	MOVQ litLen+8(FP), SI
	SPLAT(const_isLiteral|15<<8, X8, Y8)
	SPLAT(const_isLiteral|(const_distBits+1)<<8, X9, Y9)
	SPLAT(const_isLiteral, X10, Y10)
	SPLAT(0x00ff0000, X11, Y11)
	SPLAT(2<<16, X12, Y12)
	SPLAT(1<<16, X13, Y13)
	XORL CX, CX

next:
	VMOVDQU   (SI)(CX*4), Y0
	VPAND     Y8, Y0, Y1
	VPCMPGTD  Y1, Y9, Y2
	VPCMPGTD  Y10, Y1, Y1
	VPAND     Y1, Y2, Y1       // a literal whose code fits the index
	VPAND     Y11, Y0, Y2
	VPSLLD    $8, Y2, Y2       // literal<<24
	VPSLLD    $20, Y0, Y0
	VPSRLD    $20, Y0, Y0      // code bits and width
	VPOR      Y2, Y0, Y0
	VPOR      Y12, Y0, Y0
	VPBLENDVB Y1, Y0, Y13, Y0
	VMOVDQU   Y0, (DI)(CX*4)
	ADDL      $8, CX
	CMPL      CX, $(1<<const_distBits)
	JB        next
	VZEROUPPER
	RET

#define FIRST  AX  // entry of the first symbol of the round
#define SECOND BX  // entry of the second
#define BITS   DX  // input, next bit lowest
#define IN     SI  // the byte of src after the HAVE bits
#define OUT    DI
#define HAVE   R8  // how many bits of BITS are accounted for; only the low 6 bits count
#define CODES  R9
#define INDEX  R10
#define LENGTH R11
#define DIST   R12
#define FROM   R13
#define REST   R14 // BITS after the first symbol

// REFILL makes all 64 bits of BITS valid, and accounts for at least 56.
#define REFILL \
	SHLXQ HAVE, (IN), CX; \
	ORQ   CX, BITS;       \
	MOVL  HAVE, CX;       \
	NOTL  CX;             \
	ANDL  $56, CX;        \
	SHRL  $3, CX;         \
	ADDQ  CX, IN;         \
	ORL   $56, HAVE

// VALUE is entry.value. Shifts and BZHI ignore the fields above the one they need.
// It leaves the base in CX.
#define VALUE(e, bits, result) \
	BZHIQ e, bits, result;    \
	RORXL $8, e, CX;          \
	SHRXQ CX, result, result; \
	MOVL  e, CX;              \
	SHRL  $16, CX;            \
	ADDL  CX, result

// FOLLOW replaces a link by the entry that it leads to, and stops at any other special entry.
#define FOLLOW(e, bits, rootBits, table) \
	TESTL $const_isLink, e;      \
	JZ    stop;                  \
	RORXQ $rootBits, bits, CX;   \
	BZHIL e, CX, CX;             \
	SHRL  $16, e;                \
	ADDL  e, CX;                 \
	MOVL  table(CODES)(CX*4), e; \
	TESTL $const_isSpecial, e;   \
	JNZ   stop

// func bulkAVX2(d *decoder, c *codes)
//
// Does the job of bulkGo. Whether a literal or a match comes next is close to a coin toss, and a
// loop that branches on it loses half its time to mispredictions. So every round here runs the
// same instructions: it looks up two symbols, which are a length and a distance, or two literals,
// or a literal and nothing; stores two literals; and copies 32 bytes. Conditional moves make the
// part that does not apply harmless.
//
// A round starts only with 8 bytes of src at IN and 32 bytes of dst at OUT. It uses at most 48
// bits, which leaves enough for the next index before the refill. HAVE and OUT move only once it
// has passed every check, so stopping leaves them in front of the token.
TEXT ·bulkAVX2(SB), NOSPLIT, $64-16
	MOVQ d+0(FP), AX
	MOVQ c+8(FP), CODES

	// Compare lengths first, so that no limit is computed from a buffer too short to have one.
	MOVQ decoder_bitPos(AX), HAVE
	MOVQ HAVE, IN
	SHRQ $3, IN
	MOVQ decoder_src+8(AX), BX
	SUBQ $8, BX
	CMPQ IN, BX
	JGE  return
	MOVQ decoder_out(AX), OUT
	MOVQ decoder_dst+8(AX), DX
	SUBQ $32, DX
	CMPQ OUT, DX
	JGT  return

	MOVQ decoder_src(AX), CX
	ADDQ CX, IN
	ADDQ CX, BX
	MOVQ BX, lastIn-8(SP)
	MOVQ decoder_dst(AX), CX
	ADDQ CX, OUT
	ADDQ CX, DX
	MOVQ DX, lastOut-16(SP)
	MOVQ CX, dstStart-24(SP)
	LEAQ (codes_asmTables+asmTables_afterLiteral)(CODES), CX
	MOVQ CX, afterLiteral-32(SP)

	ANDL  $7, HAVE
	SHRXQ HAVE, (IN), BITS
	INCQ  IN
	NEGL  HAVE
	ADDL  $8, HAVE
	MOVL  BITS, INDEX

	PCALIGN $64

round:
	ANDL  $((1<<const_litLenBits)-1), INDEX
	MOVL  codes_litLen(CODES)(INDEX*4), FIRST
	REFILL
	TESTL $const_isSpecial, FIRST
	JNZ   firstSpecial

haveFirst:
	SHRXQ   FIRST, BITS, REST
	LEAQ    codes_dist(CODES), R15
	TESTL   $const_isLiteral, FIRST
	CMOVQNE afterLiteral-32(SP), R15
	MOVL    REST, INDEX
	ANDL    $((1<<const_distBits)-1), INDEX
	MOVL    (R15)(INDEX*4), SECOND
	TESTL   $const_isSpecial, SECOND
	JNZ     secondSpecial

	// The literals go to dst whether or not they are any: a match overwrites them.
haveSecond:
	SHRXQ SECOND, REST, INDEX
	VALUE(FIRST, BITS, LENGTH)
	MOVB  CX, (OUT)
	VALUE(SECOND, REST, DIST)
	SHRL  $8, CX
	MOVB  CX, 1(OUT)
	MOVQ  INDEX, BITS

	// After literals, LENGTH counts them, and the copy goes from the start of dst to the stack.
	MOVQ    OUT, FROM
	MOVBLZX DIST, CX
	SUBQ    DIST, FROM
	TESTL   $const_isLiteral, FIRST
	CMOVLNE CX, LENGTH
	CMOVQNE dstStart-24(SP), FROM
	LEAQ    spare-64(SP), R15
	CMOVQEQ OUT, R15

	CMPQ    FROM, dstStart-24(SP)
	JLT     stop
	VMOVDQU (FROM), Y0
	CMPL    LENGTH, $32
	JA      long
	CMPL    LENGTH, DIST
	JA      long
	VMOVDQU Y0, (R15)
	ADDQ    LENGTH, OUT

commit:
	SUBL FIRST, HAVE
	SUBL SECOND, HAVE
	CMPQ IN, lastIn-8(SP)
	JA   stop
	CMPQ OUT, lastOut-16(SP)
	JBE  round

stop:
	MOVQ d+0(FP), AX
	SUBQ decoder_dst(AX), OUT
	MOVQ OUT, decoder_out(AX)
	SUBQ decoder_src(AX), IN
	SHLQ $3, IN
	ANDL $63, HAVE
	SUBQ HAVE, IN
	MOVQ IN, decoder_bitPos(AX)
	VZEROUPPER

return:
	RET

firstSpecial:
	FOLLOW(FIRST, BITS, const_litLenBits, codes_litLen)
	JMP haveFirst

secondSpecial:
	FOLLOW(SECOND, REST, const_distBits, codes_dist)
	JMP haveSecond

	// The match is longer than 32 bytes or overlaps itself. R15 runs from its start to OUT, its end.
long:
	LEAQ (OUT)(LENGTH*1), CX
	CMPQ CX, lastOut-16(SP)
	JA   stop
	MOVQ CX, OUT
	CMPL DIST, $32
	JBE  periodic

far:
	VMOVDQU (FROM), Y0
	VMOVDQU Y0, (R15)
	ADDQ    $32, FROM
	ADDQ    $32, R15
	CMPQ    R15, OUT
	JB      far
	JMP     commit

	// Y0 starts with one period. Each store overwrites what the last one left after that.
periodic:
	CMPL         DIST, $1
	JNE          stamp
	VPBROADCASTB X0, Y0
	MOVL         $32, DIST

stamp:
	VMOVDQU Y0, (R15)
	ADDQ    DIST, R15
	CMPQ    R15, OUT
	JB      stamp
	JMP     commit
