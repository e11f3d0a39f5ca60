package gate

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

const (
	overageHeader = "X-License-Overage"
	creditsHeader = "X-License-Credits"
)

// A payment is what the client is told of how its request is paid. With several
// meters, it has the most overage and the fewest credits.
type payment struct {
	overage, credits int64
	hasCredits       bool
}

func (p *payment) add(overage, credits int64, hasCredits bool) {
	p.overage = max(p.overage, overage)
	if hasCredits && (!p.hasCredits || credits < p.credits) {
		p.credits = credits
		p.hasCredits = true
	}
}

func (cs *Charges) payment() (p payment) {
	if over := cs.exceeded; over != nil {
		p.add(0, over.Credits, over.HasCredits)
		return p
	}
	for c := range cs.all {
		r := &c.limits
		if !r.HasCredits && r.Payment.Overage == 0 || !r.committed && !r.refunded && !r.Open() {
			continue
		}
		switch spec := c.spec(); {
		case !spec.enforced && cs.enforced != nil:
		case r.pending() && spec.hasObservedQuota(): // the forecast is not the bill's
		default:
			p.add(r.Payment.Overage, r.Credits, r.HasCredits)
		}
	}
	return p
}

func (s *RequestState) setPaymentHeaders(h http.Header) {
	p := s.charges.payment()
	if p == (payment{}) {
		return
	}
	delete(h, overageHeader)
	delete(h, creditsHeader)
	if p.overage > 0 {
		h[overageHeader] = []string{strconv.FormatInt(p.overage, 10)}
	}
	if p.hasCredits {
		h[creditsHeader] = []string{strconv.FormatInt(p.credits, 10)}
	}
}

// describePayment names each source that pays a part of t.
func describePayment(t ledger.Tally) string {
	var parts []string
	if units := t.Used - t.FromCredit - t.Overage; units > 0 {
		parts = append(parts, fmt.Sprint(units, " from the quota"))
	}
	if t.FromCredit > 0 {
		parts = append(parts, fmt.Sprint(t.FromCredit, " from credits"))
	}
	if t.Overage > 0 {
		parts = append(parts, fmt.Sprint(t.Overage, " as overage"))
	}
	return strings.Join(parts, ", ")
}
