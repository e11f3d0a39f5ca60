// Package vaultapi is what a gateway and a vault say to each other on the vault's
// proxy socket: the [Terms] of a call, and the answers that a [Client] asks for.
package vaultapi

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

// The headers that only a gateway can set.
const (
	payerHeader   = "X-License-Payer"
	meterHeader   = "X-License-Meter"
	sponsorHeader = "X-License-Sponsor"
	budgetHeader  = "X-License-Budget"
	namedHeader   = "X-License-Named"
	// QueryHeader makes a request a question for the vault itself, and AnswerHeader marks its answer.
	QueryHeader  = "X-License-Query"
	AnswerHeader = "X-License-Answer"
)

// The values of QueryHeader.
const (
	BudgetQuery = "budget"
	HealthQuery = "health"
)

const (
	maxPatterns = 100
	maxPattern  = 200
)

// Terms say who pays for a call, and what it may use.
type Terms struct {
	// License is the one whose budgets hold, on Meter.
	License, Meter string
	// Sponsor is an id or a name.
	Sponsor string
	Budgets policy.Limits
	// Models has lists of patterns. A model must match one pattern in each list.
	Models [][]string
	Markup policy.Markup
}

// Write sets the headers. The markup and the models are parameters of the sponsor,
// so that a vault too old to honor them refuses the call.
func (t *Terms) Write(h http.Header) {
	h.Set(payerHeader, t.License)
	h.Set(meterHeader, t.Meter)
	h.Del(sponsorHeader)
	h.Del(budgetHeader)
	if t.Sponsor != "" {
		text := url.PathEscape(t.Sponsor)
		if t.Markup != 0 {
			text += ";markup=" + t.Markup.String()
		}
		for _, patterns := range t.Models {
			text += ";models=" + strings.Join(patterns, ",")
		}
		h.Set(sponsorHeader, text)
	}
	if len(t.Budgets) > 0 {
		texts := make([]string, len(t.Budgets))
		for i, b := range t.Budgets {
			texts[i] = usd.Amount(b.Max).String() + " " + b.Period.String()
		}
		h.Set(budgetHeader, strings.Join(texts, ","))
	}
}

// ReadTerms reads what [Terms.Write] has set. Its errors are for the customer.
func ReadTerms(h http.Header) (t Terms, err error) {
	t = Terms{License: h.Get(payerHeader), Meter: h.Get(meterHeader)}
	if err := t.readSponsor(h.Get(sponsorHeader)); err != nil {
		return t, errors.New("the license's sponsor, markup or models cannot be read; the vault may be older than the gateway")
	}
	for text := range strings.FieldsFuncSeq(h.Get(budgetHeader), func(r rune) bool { return r == ',' }) {
		budget, err := policy.ParseLimit(policy.Budget, text)
		if err != nil || budget.Max == policy.Unlimited {
			return t, errors.New("the license's budget cannot be read")
		}
		t.Budgets = t.Budgets.And(policy.Limits{budget})
	}
	return t, nil
}

func (t *Terms) readSponsor(text string) (err error) {
	parts := strings.Split(text, ";")
	if t.Sponsor, err = url.PathUnescape(parts[0]); err != nil {
		return err
	}
	for _, parameter := range parts[1:] {
		switch name, value, _ := strings.Cut(parameter, "="); name {
		case "markup":
			t.Markup, err = policy.ParseMarkup(value)
		case "models":
			t.Models = append(t.Models, strings.Split(value, ","))
		default:
			err = errors.ErrUnsupported
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Allows reports whether the license may use a model.
func (t *Terms) Allows(model string) bool {
	for _, patterns := range t.Models {
		if !slices.ContainsFunc(patterns, func(pattern string) bool { return matches(pattern, model) }) {
			return false
		}
	}
	return true
}

// matches takes a * for any text. Unlike in path.Match, that may hold a slash, as many models' names do.
func matches(pattern, name string) bool {
	parts := strings.Split(pattern, "*")
	if len(parts) == 1 {
		return pattern == name
	}
	rest, ok := strings.CutPrefix(name, parts[0])
	for _, part := range parts[1 : len(parts)-1] {
		if ok {
			_, rest, ok = strings.Cut(rest, part)
		}
	}
	return ok && strings.HasSuffix(rest, parts[len(parts)-1])
}

// CheckPatterns says why a list cannot be one of [Terms.Models].
func CheckPatterns(patterns []string) error {
	if len(patterns) == 0 || len(patterns) > maxPatterns {
		return errors.New("want 1 to 100 names of models, in which * stands for any text")
	}
	for _, pattern := range patterns {
		if pattern == "" || len(pattern) > maxPattern || strings.ContainsFunc(pattern, func(r rune) bool {
			return r <= ' ' || r > '~' || strings.ContainsRune(",;?[]{}", r)
		}) {
			return errors.New("a model's name has up to 200 visible ASCII characters, with spaces between names and no commas; * is the only wildcard")
		}
	}
	return nil
}
