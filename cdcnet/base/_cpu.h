/* Primitives whose instructions are chosen at run time, so that one build suits every CPU. */
#include <stdint.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

static inline uint64_t load_le64(const uint8_t *bytes) {
    uint64_t word;
    memcpy(&word, bytes, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

static inline uint32_t load_le32(const uint8_t *b) {
    return b[0] | b[1] << 8 | b[2] << 16 | (uint32_t)b[3] << 24;
}

/* XOR: all sources are read in one pass and the target is written once. */

typedef uint64_t lane __attribute__((vector_size(32), aligned(1), may_alias));

static inline __attribute__((always_inline)) void
xor_lanes(uint8_t *target, const uint8_t **sources, int64_t count, int64_t length) {
    int64_t at = 0;
    for (; at + 128 <= length; at += 128) {
        const lane *from = (const lane *)(sources[0] + at);
        lane a = from[0], b = from[1], c = from[2], d = from[3];
        for (int64_t source = 1; source < count; source++) {
            from = (const lane *)(sources[source] + at);
            a ^= from[0], b ^= from[1], c ^= from[2], d ^= from[3];
        }
        lane *to = (lane *)(target + at);
        to[0] = a, to[1] = b, to[2] = c, to[3] = d;
    }
    for (; at + 8 <= length; at += 8) {
        uint64_t sum = 0, word;
        for (int64_t source = 0; source < count; source++) {
            memcpy(&word, sources[source] + at, 8);
            sum ^= word;
        }
        memcpy(target + at, &sum, 8);
    }
    for (; at < length; at++) {
        uint8_t sum = 0;
        for (int64_t source = 0; source < count; source++) sum ^= sources[source][at];
        target[at] = sum;
    }
}

#ifdef __x86_64__
__attribute__((target("avx2"), unused)) static void
xor_avx2(uint8_t *target, const uint8_t **sources, int64_t count, int64_t length) {
    xor_lanes(target, sources, count, length);
}
#endif

static inline void
xor_sources(uint8_t *target, const uint8_t **sources, int64_t count, int64_t length) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) {
        xor_avx2(target, sources, count, length);
        return;
    }
#endif
    xor_lanes(target, sources, count, length);
}

/* Line ends. A call to memchr for each short line would cost more than all else done with it. */

#ifdef __x86_64__
__attribute__((target("avx2,bmi,popcnt"), unused)) static int64_t
line_ends_avx2(const uint8_t *bytes, int64_t length, uint32_t *ends) {
    const __m256i newline = _mm256_set1_epi8('\n');
    int64_t count = 0;
    for (int64_t at = 0; at < length; at += 64) {
        const __m256i *block = (const __m256i *)(bytes + at);
        uint32_t low = _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256(block), newline));
        uint32_t high = _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256(block + 1), newline));
        uint64_t found = (uint64_t)high << 32 | low;
        int64_t next = count + _mm_popcnt_u64(found);
        /* Four at a time, wanted or not, so that the loop seldom repeats. */
        for (; ends && count < next; count += 4)
            for (int step = 0; step < 4; step++, found = _blsr_u64(found))
                ends[count + step] = at + _tzcnt_u64(found) + 1;
        count = next;
    }
    return count;
}
#endif

/* Returns the number of newlines. `ends` is NULL, or has room for three more than that. */
static inline int64_t line_ends(const uint8_t *bytes, int64_t length, uint32_t *ends) {
    int64_t at = 0, count = 0;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi")) {
        at = length - length % 64;
        count = line_ends_avx2(bytes, at, ends);
    }
#endif
    for (const uint8_t *found; at < length && (found = memchr(bytes + at, '\n', length - at)); count++) {
        at = found - bytes + 1;
        if (ends) ends[count] = at;
    }
    return count;
}

/* A bit for each of 16 bytes, set where the byte has this value. */
static inline uint32_t matches_in_16(const uint8_t *bytes, uint8_t value) {
#ifdef __x86_64__
    return _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_loadu_si128((const __m128i *)bytes), _mm_set1_epi8(value)));
#else
    uint32_t found = 0;
    for (int at = 0; at < 16; at++) found |= (uint32_t)(bytes[at] == value) << at;
    return found;
#endif
}

static inline uint64_t matches_in_64(const uint8_t *bytes, uint8_t value) {
    uint64_t found = 0;
    for (int at = 0; at < 64; at += 16) found |= (uint64_t)matches_in_16(bytes + at, value) << at;
    return found;
}

static inline uint32_t digits_in_16(const uint8_t *bytes) {
    uint8_t are_digits[16];
    for (int at = 0; at < 16; at++) are_digits[at] = (uint8_t)(bytes[at] - '0') < 10;
    return matches_in_16(are_digits, 1);
}

/* CRCs. The caller inverts the state before and after. */

typedef uint32_t crc_table[8][256];
static crc_table castagnoli_table, zlib_table;

static void fill_crc_table(crc_table table, uint32_t polynomial) {
    for (int byte = 0; byte < 256; byte++) {
        uint32_t state = byte;
        for (int bit = 0; bit < 64; bit++) {
            state = state >> 1 ^ (state & 1 ? polynomial : 0);
            if (bit % 8 == 7) table[bit / 8][byte] = state;
        }
    }
}

__attribute__((constructor)) static void fill_crc_tables(void) {
    fill_crc_table(castagnoli_table, 0x82F63B78);
    fill_crc_table(zlib_table, 0xEDB88320);
}

static inline uint32_t
crc_by_table(crc_table table, uint32_t state, const uint8_t *bytes, int64_t length) {
    for (; length >= 8; bytes += 8, length -= 8) {
        uint64_t word = load_le64(bytes) ^ state;
        state = 0;
        for (int byte = 0; byte < 8; byte++) state ^= table[7 - byte][word >> 8 * byte & 255];
    }
    while (length--) state = state >> 8 ^ table[0][(state ^ *bytes++) & 255];
    return state;
}

static inline uint32_t crc_zlib(uint32_t state, const uint8_t *bytes, int64_t length) {
    return crc_by_table(zlib_table, state, bytes, length);
}

static inline __attribute__((always_inline)) uint32_t
crc_castagnoli(uint32_t state, const uint8_t *bytes, int64_t length) {
#ifdef __x86_64__
    /* Assembly, since an intrinsic could not be inlined into a portable caller. */
    if (__builtin_cpu_supports("sse4.2")) {
        uint64_t wide = state;
        for (; length >= 8; bytes += 8, length -= 8)
            __asm__ volatile("crc32q %1, %0" : "+r"(wide) : "r"(load_le64(bytes)));
        state = wide;
        if (length >= 4) {
            __asm__ volatile("crc32l %1, %0" : "+r"(state) : "r"(load_le32(bytes)));
            bytes += 4, length -= 4;
        }
        while (length--) __asm__ volatile("crc32b %1, %0" : "+r"(state) : "q"(*bytes++));
        return state;
    }
#endif
    return crc_by_table(castagnoli_table, state, bytes, length);
}

/* Four CRCs side by side, of every fourth word each, in blocks of 64 bytes. A `copy` is made on the
   way unless it is NULL, which costs little while the processor waits for the memory. */

static inline __attribute__((always_inline)) uint32_t
crc_lanes(uint32_t state, const uint8_t *bytes, int64_t blocks, uint8_t *copy,
          uint64_t (*step)(uint64_t, const uint8_t *)) {
    uint64_t lanes[4] = {state, state, state, state};
    for (int64_t at = 0; at < 64 * blocks; at += 32) {
        __builtin_prefetch(bytes + at + 2048);
        if (copy) *(lane *)(copy + at) = *(const lane *)(bytes + at);
        for (int word = 0; word < 4; word++) lanes[word] = step(lanes[word], bytes + at + 8 * word);
    }
    return crc_castagnoli(state, (const uint8_t *)lanes, sizeof lanes);
}

static inline uint64_t crc_word(uint64_t state, const uint8_t *bytes) {
    return crc_castagnoli(state, bytes, 8);
}

#ifdef __x86_64__
__attribute__((target("avx2"))) static inline uint64_t crc_word_avx2(uint64_t state, const uint8_t *bytes) {
    return _mm_crc32_u64(state, load_le64(bytes));
}

__attribute__((target("avx2"), unused)) static uint32_t
crc_lanes_avx2(uint32_t state, const uint8_t *bytes, int64_t blocks, uint8_t *copy) {
    return crc_lanes(state, bytes, blocks, copy, crc_word_avx2);
}
#endif

static inline uint32_t crc_of_blocks(uint32_t state, const uint8_t *bytes, int64_t blocks, uint8_t *copy) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) return crc_lanes_avx2(state, bytes, blocks, copy);
#endif
    return crc_lanes(state, bytes, blocks, copy, crc_word);
}
