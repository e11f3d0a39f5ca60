package keygen

import (
	"cmp"
	"encoding/json"
	"strings"

	"github.com/tollgate-gateway/tollgate/verify"
)

// metadata is the part of a license's metadata that sets its own limits. Keygen
// turns a name such as tollgate_quota into this form.
type metadata struct {
	TollgateQuota, TollgateRate, TollgateConcurrency, TollgateSeats json.RawMessage
	// Seats is the name that many vendors use already.
	Seats json.RawMessage
}

func (m metadata) limits() *verify.Limits {
	l := verify.Limits{Quota: text(m.TollgateQuota), Rate: text(m.TollgateRate), Concurrency: text(m.TollgateConcurrency)}
	l.Seats = cmp.Or(text(m.TollgateSeats), m.plainSeats())
	if l == (verify.Limits{}) {
		return nil
	}
	return &l
}

// plainSeats passes over anything but a number or a string, such as a list of
// users, since the vendor may mean something else by that name.
func (m metadata) plainSeats() string {
	if len(m.Seats) == 0 || !strings.ContainsRune(`"-0123456789`, rune(m.Seats[0])) {
		return ""
	}
	return text(m.Seats)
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
