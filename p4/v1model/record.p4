// What is measured of a frame. A program with its own parser fills this in itself.

const bit<2> SKETCHTAP_NOT_IP = 0;
const bit<2> SKETCHTAP_IP = 1;
const bit<2> SKETCHTAP_MALFORMED = 2;

// The record of docs/formats.md, with every field in wire order.
struct sketchtap_record_t {
    bit<2> kind;
    bit<32> length; // of the frame
    bit<128> src;
    bit<128> dst;
    bit<32> ports;
    bit<8> proto;
    bit<64> datagram;
    bit<128> body;

    // What follows may stay zero. The packet then has no details in filters, and no time in paths.
    bit<48> time;      // ingress_global_timestamp
    bit<32> ip_front;  // bytes 0 to 3 of the IP header
    bit<32> ip_middle; // bytes 6 to 9 of IPv4, or 4 to 7 of IPv6
    bit<32> tag;       // the outermost VLAN tag, from its control bits
    bit<32> tcp;       // bytes 12 to 15
    bit<32> fragment;  // bytes 0 to 3 of IPv6's fragment header
}

struct sketchtap_hashes_t {
    bit<64> flow;
    bit<64> pair;
    bit<64> identity;
}

// Its rank is never sampled.
const bit<64> SKETCHTAP_NO_HASH = 0xFFFFFFFFFFFFFFFF;
