/* A reacting rod: -u'' = reaction * exp(u) + heat on (0, 1), with u = 0 at both ends.
 *
 * The objective is the misfit of u to a target, plus a price on the heat. Like most simulation codes, this one
 * keeps its solution in memory, gives derivatives only for that solution, and reports failure by a code.
 */
#include <math.h>

enum { NODES = 199, MOST_NEWTON_STEPS = 50 };
enum { OK, RUNAWAY, NO_CONVERGENCE };

static const double h = 1.0 / (NODES + 1), reaction = 2.0, target = 0.9, price = 1e-3;
static double heat[NODES], u[NODES], pivot[NODES];

int rod_nodes(void) { return NODES; }

/* Factorise h^2 times the Jacobian. It is positive definite as long as the rod is stable. */
static int factorise(void) {
    for (int i = 0; i < NODES; i++) {
        pivot[i] = 2 - h * h * reaction * exp(u[i]) - (i ? 1 / pivot[i - 1] : 0);
        if (!(pivot[i] > 0)) return RUNAWAY;
    }
    return OK;
}

/* Overwrite b with the inverse of the Jacobian times b. */
static void solve(double *b) {
    for (int i = 0; i < NODES; i++) b[i] = h * h * b[i] + (i ? b[i - 1] / pivot[i - 1] : 0);
    for (int i = NODES - 1; i >= 0; i--) b[i] = (b[i] + (i < NODES - 1 ? b[i + 1] : 0)) / pivot[i];
}

/* Find the steady temperature for this heat, and the objective there. */
int rod_simulate(const double *new_heat, double *objective) {
    double step[NODES], change = INFINITY;
    for (int i = 0; i < NODES; i++) heat[i] = new_heat[i], u[i] = 0;
    for (int k = 0; ; k++) {
        if (factorise() != OK) return RUNAWAY;
        if (change < 1e-10) break;
        if (k == MOST_NEWTON_STEPS) return NO_CONVERGENCE;
        for (int i = 0; i < NODES; i++) {
            double left = i ? u[i - 1] : 0, right = i < NODES - 1 ? u[i + 1] : 0;
            step[i] = (left - 2 * u[i] + right) / (h * h) + reaction * exp(u[i]) + heat[i];
        }
        solve(step);
        change = 0;
        for (int i = 0; i < NODES; i++) u[i] += step[i], change = fmax(change, fabs(step[i]));
    }
    *objective = 0;
    for (int i = 0; i < NODES; i++) *objective += h / 2 * (pow(u[i] - target, 2) + price * heat[i] * heat[i]);
    return OK;
}

/* The partial derivatives of the latest simulation's objective, by one adjoint solve. */
void rod_gradient(double *gradient) {
    for (int i = 0; i < NODES; i++) gradient[i] = u[i] - target;
    solve(gradient);
    for (int i = 0; i < NODES; i++) gradient[i] = h * (gradient[i] + price * heat[i]);
}
