package store

// HoldsReports reports whether a stream is one of those that everything else is made from.
func HoldsReports(stream string) bool {
	return stream == Agents.reportStream || stream == SFlow.reportStream || stream == NetFlow.reportStream
}

// HoldsIndex reports whether a stream is that of the saved indexes.
func HoldsIndex(stream string) bool { return stream == "OBJ_"+snapshotBucket }
