/* A simulator as engineers have them: steady heat conduction in a rod that radiates.
 *
 *     rod INPUT OUTPUT      or      rod < INPUT > OUTPUT
 *
 * It reads the temperature at each node, and writes the heating that holds the rod there.
 */
#include <stdio.h>

#define MOST 4096

int main(int count, char **words) {
    static double u[MOST + 2];
    FILE *in = count > 1 ? fopen(words[1], "r") : stdin;
    FILE *out = count > 2 ? fopen(words[2], "w") : stdout;
    int n = 0;
    if (!in || !out) {
        perror("rod");
        return 1;
    }
    while (n < MOST && fscanf(in, "%lf", &u[n + 1]) == 1) n++;
    for (int i = 1; i <= n; i++) {
        if (u[i] > 100) {
            fprintf(stderr, "the rod has melted at node %d\n", i);
            return 2;
        }
        double radiated = u[i] * u[i] * u[i] * (u[i] < 0 ? -u[i] : u[i]);
        fprintf(out, "%.17g\n", 4 * (2 * u[i] - u[i - 1] - u[i + 1]) + u[i] + radiated / 10);
    }
    return 0;
}
