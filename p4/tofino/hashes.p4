// The `crc` hashes of docs/formats.md.
#ifndef SKETCHTAP_HASHES_P4
#define SKETCHTAP_HASHES_P4

#include "types.p4"

#define SKETCHTAP_IEEE 32w0x04C11DB7
#define SKETCHTAP_CASTAGNOLI 32w0x1EDC6F41

// A reflected CRC that starts from all ones.
#define SKETCHTAP_CRC(name, width, polynomial, final_xor) \
    CRCPolynomial<bit<32>>(polynomial, true, false, false, 32w0xFFFFFFFF, final_xor) name##_polynomial; \
    Hash<bit<width>>(HashAlgorithm_t.CUSTOM, name##_polynomial) name;

// The parts of a record, and zeros of the same lengths, which cost the chip nothing.
#define SKETCHTAP_SRC r.src0, r.src1, r.src2, r.src3
#define SKETCHTAP_DST r.dst0, r.dst1, r.dst2, r.dst3
#define SKETCHTAP_TRANSPORT r.ports, r.protocol, 24w0
#define SKETCHTAP_REST r.ip_length, r.datagram1, r.datagram2, r.datagram3, \
    r.head0, r.head1, r.head2, r.head3, r.head4, r.head5, r.head6, r.head7, \
    r.tail0, r.tail1, r.tail2, r.tail3, r.tail4, r.tail5, r.tail6, r.tail7
#define SKETCHTAP_NO_TRANSPORT 32w0, 32w0
#define SKETCHTAP_NO_ADDRESS 32w0, 32w0, 32w0, 32w0
#define SKETCHTAP_NO_REST 32w0, 32w0, 32w0, 32w0, 32w0, 32w0

#define SKETCHTAP_IDENTITY {SKETCHTAP_SRC, SKETCHTAP_DST, SKETCHTAP_TRANSPORT, SKETCHTAP_REST}
#define SKETCHTAP_PAIR {SKETCHTAP_SRC, SKETCHTAP_DST, SKETCHTAP_NO_TRANSPORT, SKETCHTAP_NO_REST}
#if SKETCHTAP_KEY == 0
#define SKETCHTAP_KEY_NAME key_is_flow
#define SKETCHTAP_FLOW {SKETCHTAP_SRC, SKETCHTAP_DST, SKETCHTAP_TRANSPORT, SKETCHTAP_NO_REST}
#elif SKETCHTAP_KEY == 1
#define SKETCHTAP_KEY_NAME key_is_src
#define SKETCHTAP_FLOW {SKETCHTAP_SRC, SKETCHTAP_NO_ADDRESS, SKETCHTAP_NO_TRANSPORT, SKETCHTAP_NO_REST}
#elif SKETCHTAP_KEY == 2
#define SKETCHTAP_KEY_NAME key_is_dst
#define SKETCHTAP_FLOW {SKETCHTAP_NO_ADDRESS, SKETCHTAP_DST, SKETCHTAP_NO_TRANSPORT, SKETCHTAP_NO_REST}
#elif SKETCHTAP_KEY == 3
#define SKETCHTAP_KEY_NAME key_is_pair
#define SKETCHTAP_FLOW SKETCHTAP_PAIR
#else
#error "SKETCHTAP_KEY must be 0 (flow), 1 (src), 2 (dst) or 3 (pair)"
#endif

// A table can take 32 bits from the hash units, so each CRC has a table of its own.
#define SKETCHTAP_ONLY(name, statement) \
    action do_##name() { statement; } \
    table name { actions = { do_##name; } const default_action = do_##name; size = 1; }

#define SKETCHTAP_FIRST_ROUND(name, fields) \
    SKETCHTAP_CRC(name##_ieee, 32, SKETCHTAP_IEEE, 32w0xFFFFFFFF) \
    SKETCHTAP_CRC(name##_castagnoli, 32, SKETCHTAP_CASTAGNOLI, 32w0xFFFFFFFF) \
    SKETCHTAP_ONLY(name##_a, name##_hash.a = name##_ieee.get(fields)) \
    SKETCHTAP_ONLY(name##_b, name##_hash.b = name##_castagnoli.get(fields))

control SketchtapSecondRound(inout hash_t hash) {
    bit<16> s0;
    bit<16> s1;
    bit<16> s2;
    bit<16> s3;

    action set0(bit<16> value) { s0 = value; }
    action set1(bit<16> value) { s1 = value; }
    action set2(bit<16> value) { s2 = value; }
    action set3(bit<16> value) { s3 = value; }

    table substitute0 {
        key = { hash.a[31:24]: exact @name("byte"); }
        actions = { set0; }
        default_action = set0(0);
        size = 256;
    }
    table substitute1 {
        key = { hash.a[23:16]: exact @name("byte"); }
        actions = { set1; }
        default_action = set1(0);
        size = 256;
    }
    table substitute2 {
        key = { hash.a[15:8]: exact @name("byte"); }
        actions = { set2; }
        default_action = set2(0);
        size = 256;
    }
    table substitute3 {
        key = { hash.a[7:0]: exact @name("byte"); }
        actions = { set3; }
        default_action = set3(0);
        size = 256;
    }

    // Without its final inversion, CRC-32 is the complement of the rank.
    SKETCHTAP_CRC(score_crc, 32, SKETCHTAP_IEEE, 32w0)
    SKETCHTAP_CRC(slot_crc, SKETCHTAP_SLOT_BITS, SKETCHTAP_CASTAGNOLI, 32w0xFFFFFFFF)
    SKETCHTAP_ONLY(score, hash.score = score_crc.get({s0, s1, s2, s3, hash.a, hash.b}))
    SKETCHTAP_ONLY(slot, hash.index[SKETCHTAP_SLOT_BITS - 1:0] = slot_crc.get({s0, s1, s2, s3, hash.a, hash.b}))

    apply {
        substitute0.apply();
        substitute1.apply();
        substitute2.apply();
        substitute3.apply();
        score.apply();
        slot.apply();
    }
}

control SketchtapHashes(in record_t r, inout hash_t flow_hash, inout hash_t pair_hash, inout hash_t identity_hash) {
    SKETCHTAP_FIRST_ROUND(flow, SKETCHTAP_FLOW)
    SKETCHTAP_FIRST_ROUND(pair, SKETCHTAP_PAIR)
    SKETCHTAP_FIRST_ROUND(identity, SKETCHTAP_IDENTITY)

    SketchtapSecondRound() flow;
    SketchtapSecondRound() pair;
    SketchtapSecondRound() identity;

    apply {
        pair_a.apply();
        pair_b.apply();
        flow_a.apply();
        flow_b.apply();
        identity_a.apply();
        identity_b.apply();
        pair.apply(pair_hash);
        flow.apply(flow_hash);
        identity.apply(identity_hash);
    }
}

#endif
