/* The inner loops, for double and single precision. The build compiles this once for each instruction set. */

#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#define TILE_VECTORS 3
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#define TILE_VECTORS 2
#else
#define VECTOR_BYTES 16
#define TILE_VECTORS 2
#endif

#define TILE_ROWS 6
#define MOST_REACH 6
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* The tails of orbitals underflow, and subnormal numbers are slow. */
#if defined(__x86_64__)
#include <xmmintrin.h>
#define FLUSH_BEGIN const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define FLUSH_END _mm_setcsr(mode)
#else
#define FLUSH_BEGIN
#define FLUSH_END
#endif

/* The widest instruction set that this processor runs: 4 for x86-64-v4, 3 for x86-64-v3, or 0. */
int processor_level(void)
{
#if defined(__x86_64__)
#define HAS __builtin_cpu_supports
    if (HAS("avx2") && HAS("fma") && HAS("bmi2"))
        return HAS("avx512f") && HAS("avx512vl") && HAS("avx512bw") && HAS("avx512dq") ? 4 : 3;
#endif
    return 0;
}

int vector_bytes(void) { return VECTOR_BYTES; }

#define REAL double
#define NAME(name) name##_double
#include "lines.h"
#include "kinetic.h"
#include "pointwise.h"
#include "multigrid.h"
#include "exponential.h"
#undef REAL
#undef NAME

#define REAL float
#define NAME(name) name##_float
#include "lines.h"
#include "kinetic.h"
#include "pointwise.h"
#include "multigrid.h"
#include "flight.h"
