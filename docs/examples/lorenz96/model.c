/* Advances Lorenz '96 by 0.05 in each file that it is given.
 *
 * A real model would link the NetCDF library. This one relies on the state being the last
 * variable of a NetCDF-3 file, which ends with that variable's big-endian doubles. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>

enum { SIZE = 40, BYTES = 8 * SIZE };

static void advance(double x[SIZE], double dt) {
  const double ahead[4] = {0, 0.5, 0.5, 1}, weight[4] = {1, 2, 2, 1};
  double slope[SIZE] = {0}, sum[SIZE] = {0}, y[SIZE];
  for (int stage = 0; stage < 4; stage++) {
    for (int i = 0; i < SIZE; i++) y[i] = x[i] + ahead[stage] * dt * slope[i];
    for (int i = 0; i < SIZE; i++) {
      double advection = (y[(i + 1) % SIZE] - y[(i + SIZE - 2) % SIZE]) * y[(i + SIZE - 1) % SIZE];
      slope[i] = advection - y[i] + 8;
      sum[i] += weight[stage] * slope[i];
    }
  }
  for (int i = 0; i < SIZE; i++) x[i] += dt * sum[i] / 6;
}

static int advance_file(const char *name) {
  unsigned char bytes[BYTES];
  uint64_t bits[SIZE] = {0};
  double x[SIZE];
  FILE *file = fopen(name, "r+b");
  if (!file || fseek(file, -BYTES, SEEK_END) || !fread(bytes, BYTES, 1, file)) return 1;
  for (int k = 0; k < BYTES; k++) bits[k / 8] = bits[k / 8] << 8 | bytes[k];
  memcpy(x, bits, BYTES);
  advance(x, 0.05);
  memcpy(bits, x, BYTES);
  for (int k = 0; k < BYTES; k++) bytes[k] = bits[k / 8] >> (56 - 8 * (k % 8));
  return fseek(file, -BYTES, SEEK_END) || !fwrite(bytes, BYTES, 1, file) || fclose(file);
}

int main(int count, char **names) {
  for (int k = 1; k < count; k++) {
    if (advance_file(names[k])) {
      perror(names[k]);
      return 1;
    }
  }
  return 0;
}
