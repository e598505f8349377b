// AROMA's samples. Cells are 48 bits wide, because Thrift reads them as signed 64-bit numbers.

// A slot is ten cells: the complement of the rank, so that zero is empty; packets; bytes; and
// the first packet's addresses, ports, protocol and length.
control SketchtapSample(in sketchtap_record_t r, in bit<64> item_hash) {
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
        if (offered > held) {
            take();
        } else if (offered == held && held != 0) {
            count();
        }
    }
}

// All that starts afresh with each epoch.
control SketchtapBank(in sketchtap_record_t record, in sketchtap_hashes_t hashes) {
    SketchtapSample() packets;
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
        packets.apply(record, hashes.identity);
        flows.apply(record, hashes.flow);
        pairs.apply(record, hashes.pair);
        count_frame(); // last: it tells the controller that the frame has left the bank
    }
}
