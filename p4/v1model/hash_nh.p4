// The nh hashes of docs/formats.md.

bit<32> sketchtap_swap(in bit<32> x) { return x[7:0] ++ x[15:8] ++ x[23:16] ++ x[31:24]; }

// word is in wire order, and the hash reads it as little-endian.
bit<64> sketchtap_nh(in bit<64> word, in bit<64> key) {
    return (bit<64>)(sketchtap_swap(word[63:32]) + key[31:0]) * (bit<64>)(sketchtap_swap(word[31:0]) + key[63:32]);
}

bit<64> sketchtap_mix(in bit<64> sum) {
    bit<64> x = (sum ^ sum >> 30) * 0xBF58476D1CE4E5B9;
    x = (x ^ x >> 27) * 0x94D049BB133111EB;
    return x ^ x >> 31;
}

control SketchtapHash(in sketchtap_record_t r, inout sketchtap_hashes_t hashes) {
    // The masks are all ones where the field is part of a flow.
    action compute(bit<64> src_mask, bit<64> dst_mask, bit<64> transport_mask,
                   bit<64> k0, bit<64> k1, bit<64> k2, bit<64> k3, bit<64> k4, bit<64> k5, bit<64> k6, bit<64> k7,
                   bit<64> flow_key, bit<64> pair_key, bit<64> identity_key) {
        bit<64> src = sketchtap_nh(r.src[127:64], k0) + sketchtap_nh(r.src[63:0], k1);
        bit<64> dst = sketchtap_nh(r.dst[127:64], k2) + sketchtap_nh(r.dst[63:0], k3);
        bit<64> transport = sketchtap_nh(r.ports ++ r.proto ++ 24w0, k4);
        bit<64> rest = sketchtap_nh(r.datagram, k5) + sketchtap_nh(r.body[127:64], k6) + sketchtap_nh(r.body[63:0], k7);
        hashes.flow = sketchtap_mix((src & src_mask) + (dst & dst_mask) + (transport & transport_mask) + flow_key);
        hashes.pair = sketchtap_mix(src + dst + pair_key);
        hashes.identity = sketchtap_mix(src + dst + transport + rest + identity_key);
    }
    table nh_keys { actions = { compute; } }

    apply { nh_keys.apply(); }
}
