package stripeapi

import (
	"errors"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

func TestReadEvent(t *testing.T) {
	const (
		signature = "c89214b5b5da833daed6f0b8c5bb6bd58cea9022bd80ccc78230f3942d632925"
		header    = "t=1700000000,v1=" + signature
		body      = `{"id":"evt_1"}`
	)
	for _, c := range []struct {
		name, header, body, secret string
		late                       time.Duration
		genuine                    bool
	}{
		{"as signed", header, body, "whsec_test", 0, true},
		{"among other signatures", "t=1700000000, v1=00, v0=00, v1=" + signature, body, "whsec_test", 0, true},
		{"five minutes old", header, body, "whsec_test", 5 * time.Minute, true},
		{"older", header, body, "whsec_test", 301 * time.Second, false},
		{"from the future", header, body, "whsec_test", -301 * time.Second, false},
		{"another body", header, body + " ", "whsec_test", 0, false},
		{"another time", "t=1700000001,v1=" + signature, body, "whsec_test", 0, false},
		{"the secret without its prefix", header, body, "test", 0, false},
		{"another scheme", "t=1700000000,v0=" + signature, body, "whsec_test", 0, false},
		{"no header", "", body, "whsec_test", 0, false},
	} {
		event, err := ReadEvent(c.header, []byte(c.body), []string{"whsec_other", c.secret}, time.Unix(1700000000, 0).Add(c.late))
		if c.genuine && (err != nil || event.ID != "evt_1") || !c.genuine && !errors.Is(err, verify.ErrSignature) {
			t.Errorf("%s: got %v, %v", c.name, event, err)
		}
	}
}
