// The crc hashes of docs/formats.md. The controller makes each crc32_custom a CRC-32C.

control SketchtapSubstitution(in bit<8> index, inout bit<16> value) {
    action substitute(bit<16> entry) { value = entry; }
    table entries { key = { index: exact; } actions = { substitute; } size = 256; }
    apply { entries.apply(); }
}

#define SKETCHTAP_CRCS(high, low, ...) \
    hash(high, HashAlgorithm.crc32, 32w0, { __VA_ARGS__ }, 64w0x100000000); \
    hash(low, HashAlgorithm.crc32_custom, 32w0, { __VA_ARGS__ }, 64w0x100000000)

control SketchtapRounds(in bit<128> src, in bit<128> dst, in bit<64> transport, in bit<64> datagram, in bit<128> body, out bit<64> result) {
    SketchtapSubstitution() byte0;
    SketchtapSubstitution() byte1;
    SketchtapSubstitution() byte2;
    SketchtapSubstitution() byte3;
    apply {
        bit<32> a; bit<32> b; bit<32> rank; bit<32> slot;
        bit<16> s0 = 0; bit<16> s1 = 0; bit<16> s2 = 0; bit<16> s3 = 0;
        SKETCHTAP_CRCS(a, b, src, dst, transport, datagram, body);
        byte0.apply(a[31:24], s0);
        byte1.apply(a[23:16], s1);
        byte2.apply(a[15:8], s2);
        byte3.apply(a[7:0], s3);
        SKETCHTAP_CRCS(rank, slot, s0, s1, s2, s3, a, b);
        result = rank ++ slot;
    }
}

control SketchtapHash(in sketchtap_record_t r, inout sketchtap_hashes_t hashes) {
    SketchtapRounds() flow;
    SketchtapRounds() pair;
    SketchtapRounds() identity;

    bit<128> flow_src = 0;
    bit<128> flow_dst = 0;
    bit<64> flow_transport = 0;

    // The masks are all ones where the field is part of a flow.
    action narrow(bit<64> src_mask, bit<64> dst_mask, bit<64> transport_mask) {
        flow_src = r.src & (src_mask ++ src_mask);
        flow_dst = r.dst & (dst_mask ++ dst_mask);
        flow_transport = (r.ports ++ r.proto ++ 24w0) & transport_mask;
    }
    table crc_key { actions = { narrow; } }

    apply {
        crc_key.apply();
        flow.apply(flow_src, flow_dst, flow_transport, 0, 0, hashes.flow);
        pair.apply(r.src, r.dst, 0, 0, 0, hashes.pair);
        identity.apply(r.src, r.dst, r.ports ++ r.proto ++ 24w0, r.datagram, r.body, hashes.identity);
    }
}
