package gate

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	vaultWait      = 5 * time.Second
	maxVaultAnswer = 16 << 10
)

// vaultTerms is what the gates on a request tell the vault.
type vaultTerms struct {
	vaultapi.Terms
	// enforced is set once an enforcing gate has added its terms.
	enforced bool
	// querying is set while the usage endpoint's budget query is in flight.
	querying bool
}

// add joins a gate's terms to those of earlier gates. The budgets of all hold, on the
// meter of the first gate that has one, so that a later gate's meter cannot open a
// second allowance. So do the models of all. The last sponsor pays, at the last
// markup. The vault cannot only observe, so an observing gate's terms yield to an
// enforcing one's.
func (t *vaultTerms) add(g *Gate, license string, terms *policy.Terms) {
	switch {
	case t.enforced && g.Observe:
		return
	case !t.enforced && !g.Observe:
		*t = vaultTerms{enforced: true, querying: t.querying}
	}
	if len(t.Budgets) == 0 {
		t.License, t.Meter = license, g.Meter
	}
	t.Sponsor = cmp.Or(terms.Sponsor, t.Sponsor)
	t.Markup = cmp.Or(terms.Markup, t.Markup)
	t.Budgets = t.Budgets.And(terms.Budgets)
	if len(terms.Models) > 0 {
		t.Models = append(t.Models, terms.Models)
	}
}

func (s *RequestState) setVaultHeaders(h http.Header, d *Decision) {
	if s.vault == nil {
		s.vault = new(vaultTerms)
	}
	s.vault.add(d.gate, s.License.ID, d.Terms)
	s.vault.Write(h)
}

// queryBudgets asks the vault, which is behind next, about the license's budgets.
func (s *RequestState) queryBudgets(r *http.Request, d *Decision, next Next) ([]LimitUsage, error) {
	if d.Terms.Sponsor == "" && len(d.Terms.Budgets) == 0 && s.vault == nil {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(r.Context(), vaultWait)
	defer cancel()
	query := r.Clone(ctx)
	query.Method = http.MethodGet
	stripSideEffects(query)
	query.Header.Del("Accept-Encoding")
	s.setIdentityHeaders(query.Header)
	s.setVaultHeaders(query.Header, d)
	query.Header.Set(vaultapi.QueryHeader, vaultapi.BudgetQuery)

	// What later gates make of the query is not the outcome of the request.
	terms := s.vault
	lic, keyID, plan, outcome := s.License, s.KeyID, s.Plan, s.Outcome
	answer := vaultAnswer{headerRecorder: headerRecorder{header: http.Header{}}}
	terms.querying = true
	err := answer.fetch(query, next)
	terms.querying = false
	s.License, s.KeyID, s.Plan, s.Outcome = lic, keyID, plan, outcome
	s.Denial = nil
	switch {
	case terms.Sponsor == "" || len(terms.Budgets) == 0: // it can spend nothing, or has no cap
		return nil, nil
	case err != nil:
		return nil, err
	}
	return answer.read(terms.Budgets)
}

// relaysBudgetQuery reports whether the request is an earlier gate's query to the vault.
func (s *RequestState) relaysBudgetQuery() bool { return s.vault != nil && s.vault.querying }

// relayBudgetQuery passes that query on with this gate's terms, free of charge.
func (s *RequestState) relayBudgetQuery(w http.ResponseWriter, r *http.Request, d *Decision, next Next) error {
	if d.Denial == nil {
		s.setUpstreamHeaders(r.Header, d)
	} else if !d.gate.Observe {
		return d.Denial
	}
	return next.ServeHTTP(w, r)
}

// A vaultAnswer records the reply to a budget query.
type vaultAnswer struct {
	headerRecorder
	body []byte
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

func (a *vaultAnswer) read(budgets policy.Limits) ([]LimitUsage, error) {
	if a.status != http.StatusOK || a.header.Get(vaultapi.AnswerHeader) != vaultapi.BudgetQuery {
		return nil, fmt.Errorf("the upstream gave status %d and no budgets; check that the usage endpoint's path is proxied to the vault", a.status)
	}
	var body struct {
		Limits []LimitUsage `json:"limits"`
	}
	if err := json.Unmarshal(a.body, &body); err != nil {
		return nil, fmt.Errorf("reading the vault's answer: %w", err)
	}
	limits := make([]LimitUsage, len(budgets))
	for i, b := range budgets {
		at := slices.IndexFunc(body.Limits, func(l LimitUsage) bool {
			return l.Kind == policy.Budget && l.Period == b.Period.String() && l.Limit != "" && l.Used != "" && l.Held != "" && l.Remaining != ""
		})
		if at < 0 {
			return nil, fmt.Errorf("the vault's answer lacks the budget of %s", b)
		}
		limits[i] = body.Limits[at]
	}
	return limits, nil
}

func (a *vaultAnswer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	if len(a.body)+len(p) > maxVaultAnswer {
		return 0, errors.New("the answer is too long to be the vault's")
	}
	a.body = append(a.body, p...)
	return len(p), nil
}
