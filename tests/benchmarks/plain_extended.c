/* The textbook extended filter for N states and M independent sensors: the covariance form in dense
 * loops, with no checks. CasADi prints update and output, which give a value and its Jacobian. */
static float x[N], P[N][N];
const float *result = x;

void set_up(void)
{
    for (int i = 0; i < N; i++) {
        x[i] = x0[0][i];
        for (int j = 0; j < N; j++) P[i][j] = P0[i][j];
    }
}

void step(const float *y, const float *u)
{
    float h[M], C[M][N], f[N], A[N][N], AP[N][N], change[N] = {0};
    const float *point[] = {x, u};
    output(point, (float *[]){h, C[0]}, 0, 0, 0);
    for (int k = 0; k < M; k++) {
        float PC[N] = {0}, S = R[k][k], innovation = y[k] - h[k];
        for (int i = 0; i < N; i++) {
            for (int j = 0; j < N; j++) PC[i] += P[i][j] * C[k][j];
            S += C[k][i] * PC[i];
            innovation -= C[k][i] * change[i];
        }
        for (int i = 0; i < N; i++) {
            const float gain = PC[i] / S;
            change[i] += gain * innovation;
            for (int j = 0; j <= i; j++) P[i][j] = P[j][i] = P[i][j] - gain * PC[j];
        }
    }
    for (int i = 0; i < N; i++) x[i] += change[i];

    update(point, (float *[]){f, A[0]}, 0, 0, 0);
    for (int i = 0; i < N; i++) {
        x[i] = f[i];
        for (int j = 0; j < N; j++) {
            float entry = 0;
            for (int k = 0; k < N; k++) entry += A[i][k] * P[k][j];
            AP[i][j] = entry;
        }
    }
    for (int i = 0; i < N; i++) {
        for (int j = 0; j <= i; j++) {
            float entry = Q[i][j];
            for (int k = 0; k < N; k++) entry += AP[i][k] * A[j][k];
            P[i][j] = P[j][i] = entry;
        }
    }
}
