/* Times liquid-dsp's OFDM frame receiver: 64 subcarriers, prefix 16, uncoded QPSK, AWGN at 25 dB.
 * Prints: samples, CPU seconds, frames sent, frames whose payload passed its CRC. */
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include <liquid/liquid.h>

enum { SUBCARRIERS = 64, PREFIX = 16, TAPER = 4, SYMBOL = SUBCARRIERS + PREFIX };
enum { PAYLOAD_BYTES = 1000, FRAMES = 400, MAX_SYMBOLS_A_FRAME = 128, BLOCK = 8192 };

static int count_frame(unsigned char *header, int header_ok, unsigned char *payload, unsigned int length,
                       int payload_ok, framesyncstats_s stats, void *good) {
    *(int *)good += header_ok && payload_ok;
    return 0;
}

static size_t make_frames(float complex *samples) {
    ofdmflexframegenprops_s properties;
    ofdmflexframegenprops_init_default(&properties);
    properties.check = LIQUID_CRC_32;
    properties.fec0 = properties.fec1 = LIQUID_FEC_NONE;
    properties.mod_scheme = LIQUID_MODEM_QPSK;
    ofdmflexframegen generator = ofdmflexframegen_create(SUBCARRIERS, PREFIX, TAPER, NULL, &properties);
    unsigned char header[8] = {0}, payload[PAYLOAD_BYTES];
    size_t count = 0;
    for (int frame = 0; frame < FRAMES; frame++) {
        for (int i = 0; i < PAYLOAD_BYTES; i++) payload[i] = rand();
        ofdmflexframegen_assemble(generator, header, payload, PAYLOAD_BYTES);
        for (int done = 0; !done; count += SYMBOL) done = ofdmflexframegen_write(generator, samples + count, SYMBOL);
    }
    ofdmflexframegen_destroy(generator);
    return count + 4 * SYMBOL;
}

int main(void) {
    float complex *samples = calloc((size_t)FRAMES * MAX_SYMBOLS_A_FRAME * SYMBOL, sizeof *samples);
    if (!samples) return 1;
    size_t count = make_frames(samples);
    float deviation = powf(10, -25.0f / 20) * M_SQRT1_2;
    for (size_t i = 0; i < count; i++) samples[i] += deviation * (randnf() + I * randnf());

    int good = 0;
    ofdmflexframesync receiver = ofdmflexframesync_create(SUBCARRIERS, PREFIX, TAPER, NULL, count_frame, &good);
    clock_t start = clock();
    for (size_t at = 0; at < count; at += BLOCK)
        ofdmflexframesync_execute(receiver, samples + at, count - at < BLOCK ? count - at : BLOCK);
    printf("%zu %f %d %d\n", count, (double)(clock() - start) / CLOCKS_PER_SEC, FRAMES, good);
    ofdmflexframesync_destroy(receiver);
    free(samples);
    return 0;
}
