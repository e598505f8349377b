// AROMA's three samples and the exact counters, in two banks.
#ifndef SKETCHTAP_AROMA_P4
#define SKETCHTAP_AROMA_P4

#include "types.p4"

#define SKETCHTAP_CELLS (2 << SKETCHTAP_SLOT_BITS)

// The widest cell that the chip has.
struct wide_t {
    bit<32> low;
    bit<32> high;
}

// What became of an offer; 0 if the slot has a better item.
const bit<8> SKETCHTAP_TOOK = 1;
const bit<8> SKETCHTAP_HOLDS = 2;

control SketchtapSlots(in hash_t hash, out bit<8> outcome) {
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

    apply { outcome = offer.execute(hash.index); }
}

control SketchtapStore(in cell_index_t index, in bit<32> high, in bit<32> low) {
    Register<wide_t, cell_index_t>(SKETCHTAP_CELLS, {0, 0}) cells;
    RegisterAction<wide_t, cell_index_t, bit<32>>(cells) overwrite = {
        void apply(inout wide_t cell) {
            cell.high = high;
            cell.low = low;
        }
    };

    apply { overwrite.execute(index); }
}

control SketchtapAddresses(in cell_index_t index, in record_t r) {
    SketchtapStore() src_front;
    SketchtapStore() src_back;
    SketchtapStore() dst_front;
    SketchtapStore() dst_back;

    apply {
        src_front.apply(index, r.src0, r.src1);
        src_back.apply(index, r.src2, r.src3);
        dst_front.apply(index, r.dst0, r.dst1);
        dst_back.apply(index, r.dst2, r.dst3);
    }
}

control SketchtapPacketSample(in sketchtap_metadata_t md, in bit<32> protocol) {
    SketchtapSlots() slots;
    SketchtapAddresses() addresses;
    SketchtapStore() transport;

    Register<bit<16>, cell_index_t>(SKETCHTAP_CELLS, 0) length;
    RegisterAction<bit<16>, cell_index_t, bit<16>>(length) keep_length = {
        void apply(inout bit<16> cell) { cell = md.length; }
    };

    apply {
        bit<8> outcome;
        slots.apply(md.identity, outcome);
        if (outcome == SKETCHTAP_TOOK) {
            addresses.apply(md.identity.index, md.record);
            transport.apply(md.identity.index, protocol, md.record.ports);
            keep_length.execute(md.identity.index);
        }
    }
}

control SketchtapFlowSample(in sketchtap_metadata_t md, in bit<32> protocol) {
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
            if (count.low == 0xFFFFFFFF) {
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
        slots.apply(md.flow, outcome);
        if (outcome == SKETCHTAP_TOOK) {
            addresses.apply(md.flow.index, md.record);
            transport.apply(md.flow.index, protocol, md.record.ports);
            first_packet.execute(md.flow.index);
            first_bytes.execute(md.flow.index);
        } else if (outcome == SKETCHTAP_HOLDS) {
            add_packet.execute(md.flow.index);
            add_bytes.execute(md.flow.index);
        }
    }
}

control SketchtapPairSample(in sketchtap_metadata_t md) {
    SketchtapSlots() slots;
    SketchtapAddresses() addresses;

    apply {
        bit<8> outcome;
        slots.apply(md.pair, outcome);
        if (outcome == SKETCHTAP_TOOK) {
            addresses.apply(md.pair.index, md.record);
        }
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

    table active {
        actions = { use_bank; }
        default_action = use_bank(0);
        size = 1;
    }

    apply { active.apply(); }
}

control SketchtapAroma(in sketchtap_metadata_t md, in bit<16> parser_error) {
    // For each bank: IP, not IP, malformed, and one unused.
    Counter<bit<64>, bit<3>>(8, CounterType_t.PACKETS_AND_BYTES) totals;

    action count(bit<3> index) { totals.count(index, 4); } // without the frame check sequence
    action count_ip(bit<3> index) { totals.count(index, 4); }

    table classify {
        key = {
            md.bank: ternary;
            md.claims_ip: ternary;
            md.is_ip: ternary;
            parser_error: ternary;
        }
        actions = { count; count_ip; }
        const entries = {
            (0, _, 1, 0): count_ip(0);
            (0, 0, _, 0): count(1);
            (0, _, _, _): count(2);
            (1, _, 1, 0): count_ip(4);
            (1, 0, _, 0): count(5);
            (1, _, _, _): count(6);
        }
        size = 8;
    }

    SketchtapPacketSample() packets;
    SketchtapFlowSample() flows;
    SketchtapPairSample() pairs;

    apply {
        bit<32> protocol = (bit<32>)md.record.protocol;
        switch (classify.apply().action_run) {
            count_ip: {
                pairs.apply(md);
                flows.apply(md, protocol);
                packets.apply(md, protocol);
            }
        }
    }
}

#endif
