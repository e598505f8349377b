//go:build linux && !race && !msan && !asan && !go1.27

#include "textflag.h"

// func entry() uintptr
TEXT ·entry(SB), NOSPLIT, $0-8
	LEAQ fromC<>(SB), AX
	MOVQ AX, ret+0(FP)
	RET

// fromC has C's calling convention. It keeps the registers that C expects kept and Go does not.
// The wrapper that the compiler makes for call sets up Go's own registers.
TEXT fromC<>(SB), NOSPLIT, $56-0
	MOVQ    BX, 16(SP)
	MOVQ    R12, 24(SP)
	MOVQ    R13, 32(SP)
	MOVQ    R14, 40(SP)
	MOVQ    R15, 48(SP)
	MOVQ    DI, 0(SP)
	CALL    ·call(SB)
	MOVBLZX 8(SP), AX
	MOVQ    16(SP), BX
	MOVQ    24(SP), R12
	MOVQ    32(SP), R13
	MOVQ    40(SP), R14
	MOVQ    48(SP), R15
	RET
