package gate

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	vaultWait      = 5 * time.Second
	maxVaultAnswer = 16 << 10
)

// spending is what the gates on a request tell the vault.
type spending struct {
	// license is the one whose budgets hold, though a later gate may name another.
	license, sponsor, meter string
	budgets                 policy.Limits
	// enforced is set once an enforcing gate has had its say.
	enforced bool
	// asking is set while the usage endpoint's question is on its way.
	asking bool
}

// instructVault adds the license's terms to those of earlier gates. The budgets
// of all hold, on the meter of the first gate that has one, so that a later
// gate's meter cannot open a second allowance. The last sponsor pays. The vault
// cannot only observe, so an observing gate's terms yield to an enforcing one's.
func (p *passage) instructVault(h http.Header) {
	v := p.visit
	if v.spending == nil {
		v.spending = new(spending)
	}
	s := v.spending
	switch {
	case s.enforced && p.gate.Observe:
		return
	case !s.enforced && !p.gate.Observe:
		s.enforced, s.sponsor, s.budgets = true, "", nil
		h.Del("X-License-Sponsor")
		h.Del("X-License-Budget")
	}
	if len(s.budgets) == 0 {
		s.license, s.meter = v.License.ID, p.gate.Meter
	}
	s.sponsor, s.budgets = cmp.Or(p.terms.Sponsor, s.sponsor), s.budgets.And(p.terms.Budgets)
	s.write(h)
}

func (s *spending) write(h http.Header) {
	h.Set("X-License-Payer", s.license)
	h.Set("X-License-Meter", s.meter)
	if s.sponsor != "" {
		h.Set("X-License-Sponsor", s.sponsor)
	}
	if len(s.budgets) > 0 {
		texts := make([]string, len(s.budgets))
		for i, b := range s.budgets {
			texts[i] = usd.Amount(b.Max).String() + " " + b.Period.String()
		}
		h.Set("X-License-Budget", strings.Join(texts, ","))
	}
}

// budgetStatus asks the vault, which stands behind next, about the license's budgets.
func (p *passage) budgetStatus(r *http.Request, next Next) ([]limitUsage, error) {
	v := p.visit
	if p.terms.Sponsor == "" && len(p.terms.Budgets) == 0 && v.spending == nil {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(r.Context(), vaultWait)
	defer cancel()
	query := r.Clone(ctx)
	query.Method = http.MethodGet
	stripToQuestion(query)
	query.Header.Del("Accept-Encoding")
	v.identify(query.Header)
	p.instructVault(query.Header)
	query.Header.Set("X-License-Query", "budget")

	// What later gates make of the question is not the outcome of the request.
	s, lic, plan, outcome := v.spending, v.License, v.Plan, v.Outcome
	answer := vaultAnswer{header: http.Header{}}
	s.asking = true
	err := answer.fetch(query, next)
	s.asking = false
	v.License, v.Plan, v.Outcome, v.Denial = lic, plan, outcome, nil
	switch {
	case s.sponsor == "" || len(s.budgets) == 0: // it can spend nothing, or has no cap
		return nil, nil
	case err != nil:
		return nil, err
	}
	return answer.read(s.budgets)
}

// relayQuery passes an earlier gate's question on to the vault, with this gate's
// terms and free of charge.
func (p *passage) relayQuery(w http.ResponseWriter, r *http.Request, readings []string, next Next) error {
	d := p.admitOwn(r, readings)
	if d != nil && p.gate.Observe {
		return next.ServeHTTP(w, r)
	} else if d != nil {
		return d
	}
	p.vouch(r.Header)
	return next.ServeHTTP(w, r)
}

// A vaultAnswer records the reply to a question about budgets.
type vaultAnswer struct {
	header http.Header
	status int
	body   []byte
}

func (a *vaultAnswer) fetch(query *http.Request, next Next) (err error) {
	defer func() {
		if cause := recover(); cause == http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
			err = errors.New("the answer broke off")
		} else if cause != nil {
			panic(cause)
		}
	}()
	return next.ServeHTTP(a, query)
}

func (a *vaultAnswer) read(budgets policy.Limits) ([]limitUsage, error) {
	if a.status != http.StatusOK || a.header.Get("X-License-Answer") != "budget" {
		return nil, fmt.Errorf("the upstream gave status %d and no budgets; check that the usage endpoint's path is proxied to the vault", a.status)
	}
	var body struct {
		Limits []limitUsage `json:"limits"`
	}
	if err := json.Unmarshal(a.body, &body); err != nil {
		return nil, fmt.Errorf("reading the vault's answer: %w", err)
	}
	limits := make([]limitUsage, len(budgets))
	for i, b := range budgets {
		at := slices.IndexFunc(body.Limits, func(l limitUsage) bool {
			return l.Kind == policy.Budget && l.Period == b.Period.String() && l.Limit != "" && l.Used != "" && l.Held != "" && l.Remaining != ""
		})
		if at < 0 {
			return nil, fmt.Errorf("the vault's answer lacks the budget of %s", b)
		}
		limits[i] = body.Limits[at]
	}
	return limits, nil
}

func (a *vaultAnswer) Header() http.Header { return a.header }

func (a *vaultAnswer) WriteHeader(status int) {
	if a.status < http.StatusOK {
		a.status = status
	}
}

func (a *vaultAnswer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	if len(a.body)+len(p) > maxVaultAnswer {
		return 0, errors.New("the answer is too long to be the vault's")
	}
	a.body = append(a.body, p...)
	return len(p), nil
}

func (a *vaultAnswer) Flush() {}
