/* The log-likelihood of a batch of linear tracks, as one would write it by hand for one core.
 *
 * It is the textbook filter with sizes known to the compiler, and neither checks its input nor
 * takes gaps. The innermost loop of every statement runs over LANES tracks, so it vectorizes.
 */
#include <math.h>

enum { N = 4, M = 2, LANES = 16 };
#define FOR(i, n) for (int i = 0; i < (n); i++)

static void gather(float (*to)[LANES], const float *from, int size, long stride) {
    FOR(i, size) FOR(l, LANES) to[i][l] = from[l * stride + i];
}

/* `tracks` is a multiple of LANES. */
void likelihood(const float *Fs, const float *Qs, const float *Hs, const float *Rs,
                const float *means, const float *covs, const float *zs, float *out, long tracks,
                long steps) {
    for (long first = 0; first < tracks; first += LANES) {
        float F[N][N][LANES], Q[N][N][LANES], H[M][N][LANES], R[M][M][LANES];
        float x[N][LANES], P[N][N][LANES], z[M][LANES], total[LANES] = {0};
        gather(F[0], Fs + first * N * N, N * N, N * N);
        gather(Q[0], Qs + first * N * N, N * N, N * N);
        gather(H[0], Hs + first * M * N, M * N, M * N);
        gather(R[0], Rs + first * M * M, M * M, M * M);
        gather(x, means + first * N, N, N);
        gather(P[0], covs + first * N * N, N * N, N * N);

        for (long t = 0; t < steps; t++) {
            float y[N][LANES] = {0}, FP[N][N][LANES] = {0}, G[N][M][LANES] = {0};
            float S[M][M][LANES], K[N][M][LANES], det[LANES];
            gather(z, zs + (first * steps + t) * M, M, steps * M);

            FOR(i, N) FOR(k, N) FOR(l, LANES) y[i][l] += F[i][k][l] * x[k][l];
            FOR(i, N) FOR(j, N) FOR(k, N) FOR(l, LANES) FP[i][j][l] += F[i][k][l] * P[k][j][l];
            FOR(i, N) FOR(j, i + 1) FOR(l, LANES) {
                float sum = Q[i][j][l];
                FOR(k, N) sum += FP[i][k][l] * F[j][k][l];
                P[i][j][l] = P[j][i][l] = sum;
            }

            FOR(i, M) FOR(k, N) FOR(l, LANES) z[i][l] -= H[i][k][l] * y[k][l];
            FOR(i, N) FOR(j, M) FOR(k, N) FOR(l, LANES) G[i][j][l] += P[i][k][l] * H[j][k][l];
            FOR(i, M) FOR(j, i + 1) FOR(l, LANES) {
                S[i][j][l] = R[i][j][l];
                FOR(k, N) S[i][j][l] += H[i][k][l] * G[k][j][l];
            }
            FOR(l, LANES) {
                det[l] = S[0][0][l] * S[1][1][l] - S[1][0][l] * S[1][0][l];
                float r = 1 / det[l], a = S[1][1][l] * r, b = -S[1][0][l] * r, c = S[0][0][l] * r;
                total[l] += z[0][l] * (a * z[0][l] + 2 * b * z[1][l]) + c * z[1][l] * z[1][l];
                FOR(i, N) {
                    K[i][0][l] = G[i][0][l] * a + G[i][1][l] * b;
                    K[i][1][l] = G[i][0][l] * b + G[i][1][l] * c;
                    x[i][l] = y[i][l] + K[i][0][l] * z[0][l] + K[i][1][l] * z[1][l];
                }
            }
            FOR(i, N) FOR(j, i + 1) FOR(l, LANES) {
                P[i][j][l] -= K[i][0][l] * G[j][0][l] + K[i][1][l] * G[j][1][l];
                P[j][i][l] = P[i][j][l];
            }
            FOR(l, LANES) total[l] += logf(det[l]);
        }
        FOR(l, LANES) out[first + l] = -(total[l] + steps * M * logf(2 * (float)M_PI)) / 2;
    }
}
