package keygen

import (
	"encoding/json"
	"strings"

	"github.com/tollgate-gateway/tollgate/verify"
)

// metadata is the part of a license's metadata that sets its own limits. Keygen
// turns a name such as tollgate_quota into this form.
type metadata struct {
	TollgateQuota, TollgateRate, TollgateConcurrency json.RawMessage
}

func (m metadata) limits() *verify.Limits {
	l := verify.Limits{Quota: text(m.TollgateQuota), Rate: text(m.TollgateRate), Concurrency: text(m.TollgateConcurrency)}
	if l == (verify.Limits{}) {
		return nil
	}
	return &l
}

// text reads a string or a list of them, and leaves anything else as it is
// written, for the policy to accept or refuse.
func text(value json.RawMessage) string {
	var one string
	var list []string
	switch {
	case json.Unmarshal(value, &one) == nil:
		return strings.TrimSpace(one)
	case json.Unmarshal(value, &list) == nil:
		return strings.Join(list, ",")
	}
	return string(value)
}
