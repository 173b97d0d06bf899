/* Calibrating an epidemic: a simulation for `sparsetr drive`, with no gradient.
 *
 * x.txt has the contact rate in each of several equal periods of an SIR model. f.txt gets the squared misfit of the
 * logarithms of the infected fractions to those in the file that is named, which has one for each day.
 *
 *     cc -O2 -o epidemic epidemic.c -lm
 *     awk 'BEGIN { for (d = 1; d <= 60; d++) print 0.001 * exp(4 * sin(d / 25)) }' > infected.txt
 *     yes 0.2 | head -n 6 > x0.txt
 *     sparsetr drive --x0 x0.txt --lower 0.05 --upper 1 --dir job --copy infected.txt --workers 2 \
 *         -- ./epidemic infected.txt
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { MOST = 1000, STEPS_A_DAY = 20 };
static const double RECOVERY = 0.14, FIRST_INFECTED = 0.001;

static int read_numbers(const char *path, double *numbers) {
    FILE *file = fopen(path, "r");
    int count = 0;
    if (!file) {
        perror(path);
        exit(1);
    }
    while (count < MOST && fscanf(file, "%lf", numbers + count) == 1) count++;
    fclose(file);
    return count;
}

int main(int argc, char **argv) {
    static double rates[MOST], observed[MOST];
    if (argc != 2) {
        fputs("usage: epidemic FILE\n", stderr);
        return 2;
    }
    int periods = read_numbers("x.txt", rates), days = read_numbers(argv[1], observed);
    double susceptible = 1 - FIRST_INFECTED, infected = FIRST_INFECTED, misfit = 0;
    for (int day = 0; day < days; day++) {
        for (int step = 0; step < STEPS_A_DAY; step++) {
            double cases = rates[day * periods / days] * susceptible * infected / STEPS_A_DAY;
            susceptible -= cases;
            infected += cases - RECOVERY * infected / STEPS_A_DAY;
        }
        misfit += pow(log(infected / observed[day]), 2);
    }
    FILE *file = fopen("f.txt", "w");
    return !file || fprintf(file, "%.6e\n", misfit) < 0 || fclose(file);
}
