// sketchtap for v1model. Include this behind v1model.p4, and apply the three blocks as
// forward.p4 does. `sketchtap switch` finds them under any names.
#ifndef SKETCHTAP_P4
#define SKETCHTAP_P4

// Must equal --slots.
#ifndef SKETCHTAP_SLOTS
#define SKETCHTAP_SLOTS 16384
#endif

// Any field list that the rest of the program does not use.
#ifndef SKETCHTAP_FIELD_LIST
#define SKETCHTAP_FIELD_LIST 200
#endif

#include "record.p4"
#include "parser.p4"
#ifdef SKETCHTAP_CRC
#include "hash_crc.p4"
#else
#include "hash_nh.p4"
#endif
#include "aroma.p4"
#include "sampler.p4"

// Belongs in the program's metadata, so that a sample's clone keeps it.
struct sketchtap_clone_t {
    @field_list(SKETCHTAP_FIELD_LIST)
    bit<1> is_sample;
    @field_list(SKETCHTAP_FIELD_LIST)
    bit<32> sequence;
}

control SketchtapIngress(in sketchtap_record_t record, inout sketchtap_clone_t clone_data) {
    // A controller's number, which is odd once it has set everything up. The name has the layout's version.
    register<bit<48>>(1) owner_v1;
    register<bit<1>>(1) active_bank;
    // Frames that have chosen a bank. It is at rest once its own count has caught up.
    register<bit<48>>(2) entered;
    register<bit<32>>(1) samples_taken;

    SketchtapHash() hashing;
    SketchtapBank() bank0;
    SketchtapBank() bank1;
    SketchtapSampler() sampler;

    bit<1> bank;
    bit<32> session = 0;

    // One action, because only that is atomic against the controller.
    action enter() {
        bit<48> count;
        active_bank.read(bank, 0);
        entered.read(count, (bit<32>)bank);
        entered.write((bit<32>)bank, count + 1);
    }
    action set_mirror(bit<32> id) { session = id; }
    table mirror { actions = { set_mirror; } default_action = set_mirror(0); }

    apply {
        bit<48> owner;
        owner_v1.read(owner, 0);
        if (owner[0:0] == 1) {
            sketchtap_hashes_t hashes = { SKETCHTAP_NO_HASH, SKETCHTAP_NO_HASH, SKETCHTAP_NO_HASH };
            if (record.kind == SKETCHTAP_IP) {
                hashing.apply(record, hashes);
            }
            enter();
            if (bank == 0) {
                bank0.apply(record, hashes);
            } else {
                bank1.apply(record, hashes);
            }

            bool sampled;
            sampler.apply(hashes.flow, sampled);
            if (sampled) {
                mirror.apply();
                clone_data.is_sample = 1;
                samples_taken.read(clone_data.sequence, 0);
                samples_taken.write(0, clone_data.sequence + 1);
                clone_preserving_field_list(CloneType.I2E, session, SKETCHTAP_FIELD_LIST);
            }
        }
    }
}

// Labels a sample for the CPU port, and cuts it short. Other packets pass unchanged.
control SketchtapEgress(inout sketchtap_headers_t headers, in sketchtap_clone_t clone_data, in standard_metadata_t standard) {
    const bit<32> INGRESS_CLONE = 1;
    const bit<32> LABEL_BYTES = 24;
    const bit<32> FRAME_BYTES = 256;
    apply {
        if (standard.instance_type == INGRESS_CLONE && clone_data.is_sample == 1) {
            headers.label = { 0, 0x88B5, (bit<16>)standard.ingress_port, standard.packet_length, clone_data.sequence };
            truncate(LABEL_BYTES + FRAME_BYTES);
        }
    }
}

#endif
