package capability

import (
	"fmt"
	"slices"
	"strings"
)

// A Policy is the operator's Datalog. It is immutable and safe to share.
type Policy struct {
	block
	verdicts []verdict
	// functions answer extern:: calls. The gateway has none.
	functions map[string]externalFunction
}

// A verdict is an `allow if` or a `deny if`.
type verdict struct {
	allow bool
	when  check
}

var allowAll = []verdict{{allow: true, when: check{queries: []query{{author: fromGateway}}}}}

// ParsePolicy reads facts, rules, checks and `allow if` and `deny if` policies.
// A line holds one statement, or several with semicolons between. The first
// policy that matches decides, and a request that matches none is denied. With
// no policy at all, `allow if true` applies.
func ParsePolicy(lines ...string) (*Policy, error) {
	p := new(Policy)
	c := &compiler{patterns: policyPatterns, author: fromGateway}
	for _, line := range lines {
		if err := parse(line, c, p); err != nil {
			return nil, err
		}
	}
	if len(p.verdicts) == 0 {
		p.verdicts = allowAll
	}
	return p, nil
}

// Fault returns why p denies every request although it could be read, or nil.
// The specification makes that an error of authorization, not of syntax.
func (p *Policy) Fault() error {
	if p.shadows {
		return errShadowed
	}
	return nil
}

// A Violation is why a request is denied.
type Violation struct {
	// Text is fit for the client: it quotes the token and never the policy.
	Text string
	// NeedsReceipt says that a prior_event fact could have met the condition
	// that failed. Text then has the word prior_event.
	NeedsReceipt bool
	// cause is set if the evaluation failed, and nil if it gave a denial.
	cause error
}

func (v *Violation) Error() string { return v.Text }

const (
	// maxQuote bounds the part of a token that a Violation repeats.
	maxQuote = 300
	// maxQuoteWeight bounds what is written out to get that part: a short token
	// can hold a check whose text takes many milliseconds to build.
	maxQuoteWeight = 128
)

// Steps counts the steps of all runs for one request, which share one limit.
type Steps struct{ used int }

// Exhausted reports whether any further run would be denied.
func (s *Steps) Exhausted() bool { return s.used > maxSteps }

// Authorize returns nil if every check of the token and of p passes and p
// allows, given the facts of a request, and otherwise a [*Violation]. An error
// in any expression denies, and so does running out of steps. A nil p allows.
// It adds the steps that it takes to steps.
func (t *Token) Authorize(steps *Steps, p *Policy, facts []Fact) (err error) {
	if p == nil {
		p = &Policy{verdicts: allowAll}
	}
	w := &world{blocks: t.blocks, functions: p.functions, steps: steps.used}
	defer func() {
		steps.used = w.steps
		if err != nil {
			steps.used += int(t.size / 8) // for quoting the check that failed
		}
	}()
	root := &t.blocks[0]
	w.load(p, facts)
	common := len(w.facts)

	for i := range t.blocks {
		b := &t.blocks[i]
		if i > 0 && !w.scoped {
			w.state(1<<i, b.facts)
			w.derive(b.rules)
		}
		for _, c := range b.checks {
			if !w.passes(c) {
				return w.deny(fmt.Sprintf("a check in block %d failed: %s", i, quote(c)), c, root.rules, p.rules, b.rules)
			}
		}
		w.facts = w.facts[:common]
	}
	for i, c := range p.checks {
		if !w.passes(c) {
			return w.deny(fmt.Sprintf("check %d of the gateway's policy failed", i+1), c, root.rules, p.rules)
		}
	}

	matched := slices.IndexFunc(p.verdicts, func(v verdict) bool { return w.passes(v.when) })
	text, tried := "no policy of the gateway allows this request", p.verdicts
	if matched >= 0 {
		if p.verdicts[matched].allow {
			return nil
		}
		text, tried = "a policy of the gateway denies this request", p.verdicts[:matched]
	}
	var missed check
	for _, v := range tried {
		if v.allow {
			missed.queries = append(missed.queries, v.when.queries...)
		}
	}
	return w.deny(text, missed, root.rules, p.rules)
}

// load states and derives the facts that several blocks may see. Without
// `trusting`, an appended block's facts serve only its own checks, and are left
// for later so that no other query spends steps on them.
func (w *world) load(p *Policy, request []Fact) {
	w.scoped = p.scoped
	shadows := p.shadows
	for i := range w.blocks {
		w.scoped = w.scoped || w.blocks[i].scoped
		shadows = shadows || w.blocks[i].shadows
	}
	if shadows {
		w.fail(errShadowed)
		return
	}
	root := &w.blocks[0]
	w.facts = make([]knownFact, 0, len(request)+len(root.facts)+len(p.facts))
	w.state(fromGateway, request)
	w.state(fromAuthority, root.facts)
	w.state(fromGateway, p.facts)
	rules := [][]query{root.rules, p.rules}
	for i := 1; i < len(w.blocks) && w.scoped; i++ {
		w.state(1<<i, w.blocks[i].facts)
		rules = append(rules, w.blocks[i].rules)
	}
	w.derive(rules...)
}

func quote(c check) string {
	shown, weight := 0, 0
	for ; shown < len(c.queries); shown++ {
		weight += c.queries[shown].weight()
		if weight > maxQuoteWeight {
			break
		}
	}
	text := check{c.kind, c.queries[:shown]}.String()
	if len(text) > maxQuote || shown < len(c.queries) {
		return strings.ToValidUTF8(text[:min(len(text), maxQuote)], "") + "..."
	}
	return text
}

func (q query) weight() (w int) {
	for _, p := range q.body {
		w += 1 + len(p.Name)/bytesPerStep
		for _, t := range p.Terms {
			w += t.weight()
		}
	}
	for _, e := range q.expressions {
		e.walk(func(e *expression) { w += e.value.weight() })
	}
	if q.scope != nil {
		w += 1 + len(q.scope.keys)
	}
	return w
}

func (w *world) deny(text string, missed check, ruleSets ...[]query) error {
	if w.err != nil {
		return &Violation{Text: w.err.Error(), cause: w.err}
	}
	if missed.kind == rejectIf { // no further fact can mend it
		return &Violation{Text: text}
	}
	w.assumed = w.fromReceipts(slices.Concat(ruleSets...))
	if w.passes(missed) {
		return &Violation{Text: text + "; it needs the receipt of a prior step (prior_event)", NeedsReceipt: true}
	}
	return &Violation{Text: text}
}

// fromReceipts returns the names of the facts that depend on a receipt.
func (w *world) fromReceipts(rules []query) map[string]bool {
	names := map[string]bool{receiptFact: true}
	for before := 0; before != len(names); {
		before = len(names)
		for _, r := range rules {
			for _, p := range r.body {
				if w.spend(2+(len(p.Name)+len(r.head.Name))/bytesPerStep) && names[p.Name] {
					names[r.head.Name] = true
				}
			}
		}
	}
	return names
}
