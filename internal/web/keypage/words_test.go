package keypage

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestEveryCodeHasPlainWords(t *testing.T) {
	jargon := regexp.MustCompile(`(?i)entitlement|base32|quota|header|\dT\d|[A-Z]_[A-Z]`)
	for _, code := range denial.Codes() {
		for _, wait := range []time.Duration{0, time.Hour} {
			d := denial.New(code, "the entitlement's payload is not base32")
			d.RetryAfter = wait
			if title, text := wordings[code].title, explain(d, nil, time.Now()); title == "" || text == "" || jargon.MatchString(title+text) {
				t.Errorf("%s: got %q, %q", code, title, text)
			}
		}
	}
}

func TestWordsKeepWhatHelps(t *testing.T) {
	now := time.Date(2027, 1, 31, 22, 30, 0, 0, time.UTC)
	lic := &verify.License{ExpiresAt: now.AddDate(0, 0, -27)}
	for want, d := range map[string]*denial.Denial{
		"ended on 4 January 2027.":               denial.ForKey(verify.ErrExpired),
		"for another product":                    denial.ForKey(verify.ErrProduct),
		"incomplete":                             denial.ForKey(verify.ErrMalformed),
		"says: Call Ada on 555-0100":             {Code: denial.LicenseSuspended, Private: ": Call Ada on 555-0100"},
		"since a payment has failed. Pay it.":    {Code: denial.LicenseSuspended, Message: "the license is suspended, since a payment has failed; pay it; your account is at /a"},
		"again on 1 February 2027 at 00:00 UTC,": {Code: denial.UsageLimitExceeded, RetryAfter: 90*time.Minute - time.Millisecond},
		"Wait 5 minutes":                         {Code: denial.RateLimited, RetryAfter: 270 * time.Second},
	} {
		if got := explain(d, lic, now); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q in it", got, want)
		}
	}
}
