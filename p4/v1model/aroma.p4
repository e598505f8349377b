// AROMA's samples. Cells are 48 bits wide, because Thrift reads them as signed 64-bit numbers.

const bit<2> SKETCHTAP_TOOK = 1;
const bit<2> SKETCHTAP_HOLDS = 2;

// A slot is ten cells: the complement of the rank, so that zero is empty; packets; bytes; and
// the first packet's addresses, ports, protocol and length.
control SketchtapSample(in sketchtap_record_t r, in bit<64> item_hash, out bit<2> outcome) {
    register<bit<48>>(SKETCHTAP_SLOTS * 10) cells;

    bit<32> slot;

    action count() {
        bit<48> total;
        cells.read(total, slot + 1);
        cells.write(slot + 1, total + 1);
        cells.read(total, slot + 2);
        cells.write(slot + 2, total + (bit<48>)r.length);
    }
    action take() {
        cells.write(slot, (bit<48>)~item_hash[63:32]);
        cells.write(slot + 1, 1);
        cells.write(slot + 2, (bit<48>)r.length);
        cells.write(slot + 3, r.src[127:80]);
        cells.write(slot + 4, r.src[79:32]);
        cells.write(slot + 5, r.src[31:0] ++ r.dst[127:112]);
        cells.write(slot + 6, r.dst[111:64]);
        cells.write(slot + 7, r.dst[63:16]);
        cells.write(slot + 8, r.dst[15:0] ++ r.ports);
        cells.write(slot + 9, r.proto ++ 8w0 ++ r.length);
    }

    apply {
        bit<48> offered = (bit<48>)~item_hash[63:32];
        bit<48> held;
        slot = (item_hash[31:0] & (SKETCHTAP_SLOTS - 1)) * 10;
        cells.read(held, slot);
        outcome = 0;
        if (offered > held) {
            take();
            outcome = SKETCHTAP_TOOK;
        } else if (offered == held && held != 0) {
            count();
            outcome = SKETCHTAP_HOLDS;
        }
    }
}

// Ten more cells for each sampled packet: its first and last time, five words of its headers, and
// the rest of its identity.
control SketchtapDetails(in sketchtap_record_t r, in bit<64> identity, in bit<2> outcome) {
    register<bit<48>>(SKETCHTAP_SLOTS * 10) cells;

    apply {
        bit<32> slot = (identity[31:0] & (SKETCHTAP_SLOTS - 1)) * 10;
        if (outcome != 0) {
            cells.write(slot + 1, r.time);
        }
        if (outcome == SKETCHTAP_TOOK) {
            cells.write(slot, r.time);
            cells.write(slot + 2, r.ip_front ++ r.ip_middle[31:16]);
            cells.write(slot + 3, r.ip_middle[15:0] ++ r.tag);
            cells.write(slot + 4, r.tcp ++ r.fragment[31:16]);
            cells.write(slot + 5, r.fragment[15:0] ++ 32w0);
            cells.write(slot + 6, r.datagram[63:16]);
            cells.write(slot + 7, r.datagram[15:0] ++ r.body[127:96]);
            cells.write(slot + 8, r.body[95:48]);
            cells.write(slot + 9, r.body[47:0]);
        }
    }
}

// All that starts afresh with each epoch.
control SketchtapBank(in sketchtap_record_t record, in sketchtap_hashes_t hashes) {
    SketchtapSample() packets;
    SketchtapDetails() details;
    SketchtapSample() flows;
    SketchtapSample() pairs;
    // Frames, then bytes, for each kind of record.
    register<bit<48>>(6) counters;

    action count_frame() {
        bit<32> first = (bit<32>)record.kind * 2;
        bit<48> total;
        counters.read(total, first);
        counters.write(first, total + 1);
        counters.read(total, first + 1);
        counters.write(first + 1, total + (bit<48>)record.length);
    }

    apply {
        bit<2> outcome;
        packets.apply(record, hashes.identity, outcome);
        details.apply(record, hashes.identity, outcome);
        flows.apply(record, hashes.flow, outcome);
        pairs.apply(record, hashes.pair, outcome);
        count_frame(); // last: it tells the controller that the frame has left the bank
    }
}
