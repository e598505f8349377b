package bus

import (
	"log/slog"

	"github.com/nats-io/nats.go"
)

// The stream that holds the latest capture of each finding, under the finding's id. They are part of the stored format.
const (
	CaptureStream   = "SKETCHTAP_CAPTURES"
	CaptureSubjects = CapturePrefix + "*"
	CapturePrefix   = "sketchtap.capture."
)

// StartCaptureOutbox is StartOutbox for captures. They have one of their own, so that they never hold up a finding.
func StartCaptureOutbox(conn func() *nats.Conn, log *slog.Logger) *Outbox {
	return startOutbox(cargo{name: "captures", prefix: CapturePrefix, maxUnsent: 256}, conn, log)
}
