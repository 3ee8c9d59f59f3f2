/* A servo as one writes it by hand: a current observer with N states and P sensors, integral action
 * on the first sensor, and limits of 12. It skips a missing reading, and checks nothing else. */
static float predicted[N], integral, volts;
const float *result = &volts;

void set_up(void)
{
    for (int i = 0; i < N; i++) predicted[i] = 0;
    integral = 0;
}

void step(const float *y, const float *r)
{
    float innovation[P], xhat[N];
    for (int k = 0; k < P; k++) {
        innovation[k] = y[k];
        for (int j = 0; j < N; j++) innovation[k] -= C[k][j] * predicted[j];
        if (innovation[k] != innovation[k]) innovation[k] = 0;
    }
    float wanted = -K[0][N] * integral;
    for (int i = 0; i < N; i++) {
        xhat[i] = predicted[i];
        for (int k = 0; k < P; k++) xhat[i] += Lf[i][k] * innovation[k];
        wanted -= K[0][i] * xhat[i];
    }
    volts = wanted > 12 ? 12 : wanted < -12 ? -12 : wanted;
    /* Integrate, unless that pushes further into a limit. */
    if (K[0][N] * (y[0] - r[0]) * (wanted - volts) >= 0) integral += y[0] - r[0];
    for (int i = 0; i < N; i++) {
        predicted[i] = B[i][0] * volts;
        for (int j = 0; j < N; j++) predicted[i] += A[i][j] * xhat[j];
    }
}
