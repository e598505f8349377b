// AROMA's three samples and the exact counters, in two banks.
//
// Each register has a condition of its own. The chip ends one branch before it runs anything else,
// so a branch around several stages would keep SketchFlow out of them.
#ifndef SKETCHTAP_AROMA_P4
#define SKETCHTAP_AROMA_P4

#include "hashes.p4"

#define SKETCHTAP_CELLS (2 << SKETCHTAP_SLOT_BITS)

// The widest cell that the chip has.
struct wide_t {
    bit<32> low;
    bit<32> high;
}

// What became of an offer; 0 if the slot has a better item.
const bit<8> SKETCHTAP_TOOK = 1;
const bit<8> SKETCHTAP_HOLDS = 2;

control SketchtapSlots(in bit<1> offered, in hash_t hash, out bit<8> outcome) {
    Register<bit<32>, cell_index_t>(SKETCHTAP_CELLS, 0) score;
    RegisterAction<bit<32>, cell_index_t, bit<8>>(score) offer = {
        void apply(inout bit<32> best, out bit<8> result) {
            result = 0;
            if (hash.score > best) {
                best = hash.score;
                result = SKETCHTAP_TOOK;
            } else if (hash.score == best) {
                result = SKETCHTAP_HOLDS;
            }
        }
    };

    apply {
        outcome = 0;
        if (offered == 1) {
            outcome = offer.execute(hash.index);
        }
    }
}

control SketchtapStore(in bit<8> outcome, in cell_index_t index, in bit<32> high, in bit<32> low) {
    Register<wide_t, cell_index_t>(SKETCHTAP_CELLS, {0, 0}) cells;
    RegisterAction<wide_t, cell_index_t, bit<32>>(cells) overwrite = {
        void apply(inout wide_t cell) {
            cell.high = high;
            cell.low = low;
        }
    };

    apply {
        if (outcome == SKETCHTAP_TOOK) {
            overwrite.execute(index);
        }
    }
}

control SketchtapAddresses(in bit<8> outcome, in cell_index_t index, in record_t r) {
    SketchtapStore() src_front;
    SketchtapStore() src_back;
    SketchtapStore() dst_front;
    SketchtapStore() dst_back;

    apply {
        src_front.apply(outcome, index, r.src0, r.src1);
        src_back.apply(outcome, index, r.src2, r.src3);
        dst_front.apply(outcome, index, r.dst0, r.dst1);
        dst_back.apply(outcome, index, r.dst2, r.dst3);
    }
}

control SketchtapPacketSample(in bit<1> offered, in sketchtap_metadata_t md) {
    SketchtapSlots() slots;
    SketchtapAddresses() addresses;
    SketchtapStore() transport;

    Register<bit<16>, cell_index_t>(SKETCHTAP_CELLS, 0) length;
    RegisterAction<bit<16>, cell_index_t, bit<16>>(length) keep_length = {
        void apply(inout bit<16> cell) { cell = md.length; }
    };

    SketchtapStore() ip;
    SketchtapStore() tag_and_tcp;

    // The frames that had this identity, below one more word of the details.
    Register<wide_t, cell_index_t>(SKETCHTAP_CELLS, {0, 0}) frames;
    RegisterAction<wide_t, cell_index_t, bit<32>>(frames) first_frame = {
        void apply(inout wide_t cell) {
            cell.high = md.details.fragment;
            cell.low = 1;
        }
    };
    RegisterAction<wide_t, cell_index_t, bit<32>>(frames) add_frame = {
        void apply(inout wide_t cell) { cell.low = cell.low |+| 1; }
    };

    apply {
        bit<8> outcome;
        slots.apply(offered, md.identity, outcome);
        addresses.apply(outcome, md.identity.index, md.record);
        transport.apply(outcome, md.identity.index, md.wide_protocol, md.record.ports);
        if (outcome == SKETCHTAP_TOOK) {
            keep_length.execute(md.identity.index);
        }
        ip.apply(outcome, md.identity.index, md.details.ip_front, md.details.ip_middle);
        tag_and_tcp.apply(outcome, md.identity.index, md.details.tag, md.details.tcp);
        if (outcome == SKETCHTAP_TOOK) {
            first_frame.execute(md.identity.index);
        } else if (outcome == SKETCHTAP_HOLDS) {
            add_frame.execute(md.identity.index);
        }
    }
}

control SketchtapFlowSample(in bit<1> offered, in sketchtap_metadata_t md) {
    SketchtapSlots() slots;
    SketchtapAddresses() addresses;
    SketchtapStore() transport;

    bit<32> length;
    bit<32> carry_above; // the halves of a cell add separately, so the carry is foreseen

    Register<wide_t, cell_index_t>(SKETCHTAP_CELLS, {0, 0}) packets;
    RegisterAction<wide_t, cell_index_t, bit<32>>(packets) first_packet = {
        void apply(inout wide_t count) {
            count.high = 0;
            count.low = 1;
        }
    };
    RegisterAction<wide_t, cell_index_t, bit<32>>(packets) add_packet = {
        void apply(inout wide_t count) {
            if (count.low + 1 == 0) { // the assembler takes no constant of 32 bits
                count.high = count.high + 1;
            }
            count.low = count.low + 1;
        }
    };

    Register<wide_t, cell_index_t>(SKETCHTAP_CELLS, {0, 0}) bytes;
    RegisterAction<wide_t, cell_index_t, bit<32>>(bytes) first_bytes = {
        void apply(inout wide_t count) {
            count.high = 0;
            count.low = length;
        }
    };
    RegisterAction<wide_t, cell_index_t, bit<32>>(bytes) add_bytes = {
        void apply(inout wide_t count) {
            if (count.low > carry_above) {
                count.high = count.high + 1;
            }
            count.low = count.low + length;
        }
    };

    apply {
        length = (bit<32>)md.length;
        carry_above = ~length;
        bit<8> outcome;
        slots.apply(offered, md.flow, outcome);
        addresses.apply(outcome, md.flow.index, md.record);
        transport.apply(outcome, md.flow.index, md.wide_protocol, md.record.ports);
        if (outcome == SKETCHTAP_TOOK) {
            first_packet.execute(md.flow.index);
        } else if (outcome == SKETCHTAP_HOLDS) {
            add_packet.execute(md.flow.index);
        }
        if (outcome == SKETCHTAP_TOOK) {
            first_bytes.execute(md.flow.index);
        } else if (outcome == SKETCHTAP_HOLDS) {
            add_bytes.execute(md.flow.index);
        }
    }
}

control SketchtapPairSample(in bit<1> offered, in sketchtap_metadata_t md) {
    SketchtapSlots() slots;
    SketchtapAddresses() addresses;

    apply {
        bit<8> outcome;
        slots.apply(offered, md.pair, outcome);
        addresses.apply(outcome, md.pair.index, md.record);
    }
}

// A frame learns its bank once, so all that it changes lies in one epoch.
control SketchtapEpoch(inout sketchtap_metadata_t md) {
    action use_bank(bit<1> bank) {
        md.bank = bank;
        md.flow.index[SKETCHTAP_SLOT_BITS:SKETCHTAP_SLOT_BITS] = bank;
        md.pair.index[SKETCHTAP_SLOT_BITS:SKETCHTAP_SLOT_BITS] = bank;
        md.identity.index[SKETCHTAP_SLOT_BITS:SKETCHTAP_SLOT_BITS] = bank;
    }

    // Never used. Its name tells a controller the key, which the schema would not show otherwise.
    action SKETCHTAP_KEY_NAME() {}

    table active {
        actions = { use_bank; SKETCHTAP_KEY_NAME; }
        default_action = use_bank(0);
        size = 1;
    }

    apply { active.apply(); }
}

control SketchtapAroma(in sketchtap_metadata_t md, in bit<16> parser_error) {
    // For each bank: IP, not IP, malformed, and one unused.
    Counter<bit<64>, bit<3>>(8, CounterType_t.PACKETS_AND_BYTES) totals;

    bit<1> offered;

    action count(bit<3> index, bit<1> is_ip) {
        totals.count(index, 4); // without the frame check sequence
        offered = is_ip;
    }
    action ignore_copy() { offered = 0; }

    table classify {
        key = {
            md.step: ternary;
            md.bank: ternary;
            md.claims_ip: ternary;
            md.is_ip: ternary;
            parser_error: ternary;
        }
        actions = { count; ignore_copy; }
        const entries = {
            (0, 0, _, 1, 0): count(0, 1);
            (0, 0, 0, _, 0): count(1, 0);
            (0, 0, _, _, _): count(2, 0);
            (0, 1, _, 1, 0): count(4, 1);
            (0, 1, 0, _, 0): count(5, 0);
            (0, 1, _, _, _): count(6, 0);
        }
        const default_action = ignore_copy;
        size = 8;
    }

    SketchtapPacketSample() packets;
    SketchtapFlowSample() flows;
    SketchtapPairSample() pairs;

    apply {
        classify.apply();
        pairs.apply(offered, md);
        flows.apply(offered, md);
        packets.apply(offered, md);
    }
}

#endif
