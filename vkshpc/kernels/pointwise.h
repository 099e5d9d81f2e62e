/* Work on orbitals (count, 2, size) and on fields, each in one pass. */

/* total += factor (-i)^order power. Returns the squared norm of `power`. */
double NAME(add_power)(const REAL *restrict power, double *restrict total, double factor, long order, long count,
                       long size)
{
    FLUSH_BEGIN;
    double norm = 0;
    for (long part = 0; part < 2 * count; part++, power += size) {
        const double weight = (order % 4 < 2) == (order % 2 == 0 || part % 2 == 1) ? factor : -factor;
        double *to = total + (order % 2 ? part ^ 1 : part) * size;
#pragma omp simd reduction(+ : norm)
        for (long k = 0; k < size; k++) {
            to[k] += weight * power[k];
            norm += (double)power[k] * power[k];
        }
    }
    FLUSH_END;
    return norm;
}

/* out = (cosine + i sine) c. */
void NAME(rotate)(const REAL *restrict c, const REAL *restrict cosine, const REAL *restrict sine, REAL *restrict out,
                  long count, long size)
{
    for (long j = 0; j < count; j++, c += 2 * size, out += 2 * size)
        for (long k = 0; k < size; k++) {
            out[k] = cosine[k] * c[k] - sine[k] * c[size + k];
            out[size + k] = sine[k] * c[k] + cosine[k] * c[size + k];
        }
}

/* Add n, n', n'' and the energy density to the four fields of `out`, from c, H c and H H c. */
void NAME(add_motion)(const REAL *restrict c, const REAL *restrict once, const REAL *restrict twice,
                      const REAL *occupations, REAL *restrict out, long count, long size)
{
    FLUSH_BEGIN;
    for (long j = 0; j < count; j++, c += 2 * size, once += 2 * size, twice += 2 * size) {
        const REAL f = occupations[j];
#pragma omp simd
        for (long k = 0; k < size; k++) {
            const REAL a = c[k], b = c[size + k], p = once[k], q = once[size + k];
            out[k] += f * (a * a + b * b);
            out[size + k] += 2 * f * (a * q - b * p);
            out[2 * size + k] += 2 * f * (p * p + q * q - a * twice[k] - b * twice[size + k]);
            out[3 * size + k] += f * (a * p + b * q);
        }
    }
    FLUSH_END;
}
