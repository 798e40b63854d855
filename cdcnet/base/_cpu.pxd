from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t


cdef extern from "_cpu.h" nogil:
    # Cython only needs to know that it is an integer.
    ctypedef unsigned long long uint128 "unsigned __int128"

    uint64_t load_le64(const uint8_t *bytes)
    uint32_t load_le32(const uint8_t *bytes)
    void xor_sources(uint8_t *target, const uint8_t **sources, int64_t count, int64_t length)
    int64_t line_ends(const uint8_t *bytes, int64_t length, uint32_t *ends)
    uint32_t digits_in_16(const uint8_t *bytes)
    uint32_t matches_in_16(const uint8_t *bytes, uint8_t value)
    uint64_t matches_in_64(const uint8_t *bytes, uint8_t value)
    uint32_t crc_zlib(uint32_t state, const uint8_t *bytes, int64_t length)
    uint32_t crc_castagnoli(uint32_t state, const uint8_t *bytes, int64_t length)
    uint32_t crc_of_blocks(uint32_t state, const uint8_t *bytes, int64_t blocks, uint8_t *copy)
    uint64_t byte_swap "__builtin_bswap64"(uint64_t word)
    int leading_zeros "__builtin_clzll"(uint64_t word)
    int trailing_zeros "__builtin_ctzll"(uint64_t word)
    bint unlikely(bint condition)  # Cython's own macro
    void prefetch "__builtin_prefetch"(const void *address)
