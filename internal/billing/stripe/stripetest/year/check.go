package year

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

func call[In, Out any](y *Year, n Node, c customers.Call[In, Out], in In) (out Out) {
	y.t.Helper()
	body, err := json.Marshal(in)
	if err == nil {
		body, err = n.Call(c.Name, body)
	}
	if err == nil {
		err = json.Unmarshal(body, &out)
	}
	if err != nil {
		y.t.Fatalf("%s: %v", c.Name, err)
	}
	return out
}

// patience is how long a node's background jobs, or a fleet's copies, may take.
const patience = 15 * time.Second

// eventually fails the test unless check comes to find no faults.
func (y *Year) eventually(check func() []string) {
	y.t.Helper()
	deadline := time.Now()
	if y.clocked == nil || len(y.nodes) > 1 {
		deadline = deadline.Add(patience)
	}
	for faults := check(); len(faults) > 0; faults = check() {
		if time.Now().After(deadline) {
			y.t.Fatalf("on %s, after a %s round:\n%s", y.Stripe.Now().Format(time.DateTime), y.weather, strings.Join(faults, "\n"))
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (y *Year) fail(p *purchase, format string, args ...any) {
	y.t.Helper()
	y.t.Fatal(p.fault(format, args...))
}

// fault describes one, with all that has led to it.
func (p *purchase) fault(format string, args ...any) string {
	text := fmt.Sprintf(format, args...) + "\n" + strings.Join(p.history, "")
	if p.sub != nil {
		s := p.sub.State()
		text += fmt.Sprintf("%s is %s, from %s to %s\n", p.sub.ID, s.Status, s.Period.Start.Format(time.DateTime), s.Period.End.Format(time.DateTime))
		for _, invoice := range s.Invoices[max(len(s.Invoices)-5, 0):] {
			text += fmt.Sprintf("%s %s %s, finalized %s\n", invoice.ID, invoice.Reason, invoice.Status, invoice.FinalizedAt.Format(time.DateTime))
		}
	}
	return text
}

// A license is as a node shows it.
type license struct {
	customers.Details
	grants []customers.Grant
}

func (y *Year) licenses(n Node) []*license {
	var all []*license
	for _, listed := range call(y, n, customers.ListCall, customers.Query{Limit: customers.MaxPage}).Licenses {
		ref := customers.Ref{LicenseID: listed.ID}
		l := &license{Details: call(y, n, customers.ShowCall, customers.Lookup{Ref: ref})}
		if l.Billing == nil {
			y.t.Fatalf("the license %s is not Stripe's", l.ID)
		}
		l.grants = call(y, n, customers.StatementCall, ref).Grants
		all = append(all, l)
	}
	return all
}

// checkpoint compares a node's licenses, and its answers to their keys, with every purchase.
func (y *Year) checkpoint() {
	y.t.Helper()
	y.noteEarned()
	n := y.node()
	var c *comparison
	y.eventually(func() []string {
		c = &comparison{Year: y, node: n, licenses: y.licenses(n), explained: map[string]bool{}, own: map[*purchase]*license{}}
		c.run()
		return c.faults
	})
	for p, l := range c.own {
		p.license = &l.Details
		p.known = p.known || y.expect(p).earns
		if hold := l.Billing.Hold; hold != "" {
			y.done["seen on hold: "+string(hold)]++
		}
		if l.Billing.GraceEndsAt != nil {
			y.done["seen in grace"]++
		}
	}
}

type comparison struct {
	*Year
	node     Node
	licenses []*license
	own      map[*purchase]*license
	// explained has the ids of the licenses, and the refs of the grants, that some purchase calls for.
	explained map[string]bool
	faults    []string
}

func (c *comparison) errorf(p *purchase, format string, args ...any) {
	c.faults = append(c.faults, p.fault(format, args...))
}

func (c *comparison) run() {
	for _, p := range c.purchases {
		want := c.expect(p)
		own := c.findOwn(p)
		switch {
		case len(own) > 1:
			c.errorf(p, "it has %d licenses", len(own))
		case len(own) == 0 && (want.earns || p.license != nil || p.claimed && p.order.Price != pack):
			c.errorf(p, "it has no license")
		case len(own) == 1 && !p.earned:
			c.errorf(p, "it has the license %s, and has never earned one", own[0].ID)
		case len(own) == 1:
			if want.mayHold && own[0].Billing.Hold != "" {
				want.holds = append(want.holds, "an early refund or dispute")
			}
			c.own[p] = own[0]
			c.explained[own[0].ID] = true
			c.compareTerms(p, own[0], want)
			c.compareAnswers(p, own[0], want)
		}
		if p.sub == nil || len(own) > 0 {
			for _, g := range want.grants {
				c.compareGrant(p, g)
			}
		}
	}
	for _, l := range c.licenses {
		if !c.explained[l.ID] {
			c.faults = append(c.faults, fmt.Sprintf("no purchase calls for the license %s: %+v", l.ID, *l.Billing))
		}
		for _, g := range l.grants {
			if !c.explained[g.Ref] {
				c.faults = append(c.faults, fmt.Sprintf("no purchase calls for the grant %s of %s", g.Ref, l.ID))
			}
		}
	}
}

// findOwn returns none for a pack, whose license may be another's.
func (c *comparison) findOwn(p *purchase) []*license {
	return slices.DeleteFunc(slices.Clone(c.licenses), func(l *license) bool {
		if p.sub != nil {
			return l.Billing.Subscription != p.sub.ID
		}
		return p.order.Price == pack || l.Billing.Payment != p.checkout.Payment().ID
	})
}

func (c *comparison) compareTerms(p *purchase, l *license, want expectation) {
	differ := func(what string, got, want any) {
		if fmt.Sprint(got) != fmt.Sprint(want) {
			c.errorf(p, "%s: got %v, want %v", what, got, want)
		}
	}
	var expires time.Time
	if l.ExpiresAt != nil {
		expires = l.ExpiresAt.UTC()
	}
	differ("customer", l.Billing.Customer, p.customer)
	differ("email", l.Email, p.order.Email)
	differ("name", l.Name, p.order.Name)
	differ("status", l.Billing.Status, want.status)
	differ("expiry", expires, want.ends)
	differ("suspended by support", l.Suspension != nil, p.suspended)
	if (l.Billing.Hold != "") != (want.holds != nil) {
		c.errorf(p, "hold: got %q, want %q; the grace ends at %v", l.Billing.Hold, want.holds, l.Billing.GraceEndsAt)
	}
	if entitlements := p.entitled(want); entitlements != nil {
		differ("entitlements", l.Entitlements, entitlements)
	}
	for _, limit := range l.Limits {
		if limit.Period == "license_month" && p.sub != nil && !want.ended {
			resets := limit.ResetsAt.UTC()
			lastDay := time.Date(resets.Year(), resets.Month()+1, 0, 0, 0, 0, 0, time.UTC).Day()
			differ("the day on which the quota resets", resets.Day(), min(want.cycleDay, lastDay))
		}
	}
}

// entitled returns nil where the license is not served, whatever it is entitled to.
func (p *purchase) entitled(want expectation) []string {
	if p.entitlements != nil {
		return p.entitlements
	}
	return want.entitlements
}

func (c *comparison) compareAnswers(p *purchase, l *license, want expectation) {
	if p.key == "" {
		p.key = call(c.Year, c.node, customers.AddKeyCall, customers.KeyOrder{Ref: customers.Ref{LicenseID: l.ID}}).Key
	}
	var denials []string
	if !want.ends.IsZero() && want.ends.Before(time.Now()) { // a gate goes by real time
		denials = append(denials, "LICENSE_EXPIRED")
	}
	if p.suspended || want.holds != nil {
		denials = append(denials, "LICENSE_SUSPENDED")
	}
	if denials == nil && want.ended {
		return
	}
	for _, feature := range Features {
		allowed := denials
		switch {
		case denials != nil:
		case slices.Contains(p.entitled(want), feature):
			allowed = []string{""}
		default:
			allowed = []string{"FEATURE_DISABLED"}
		}
		if got := c.node.Get("/free/"+feature, p.key); !slices.Contains(allowed, got) {
			c.errorf(p, "a request for %s: got %q, want one of %q", feature, got, allowed)
		}
		if denials != nil {
			return
		}
	}
}

// compareGrant takes a grant whose ref goes on after a space for what a refund or a dispute has left of the first.
func (c *comparison) compareGrant(p *purchase, want grant) {
	var holders []*license
	var left int64
	for _, l := range c.licenses {
		for _, g := range l.grants {
			if ref, _, _ := strings.Cut(g.Ref, " "); ref != want.ref {
				continue
			}
			c.explained[g.Ref] = true
			left += g.Left
			if g.Ref == want.ref {
				holders = append(holders, l)
			}
			if g.Ref == want.ref && g.Granted != want.units {
				c.errorf(p, "%s has granted %d credits, want %d", want.ref, g.Granted, want.units)
			}
		}
	}
	if len(holders) != 1 {
		c.errorf(p, "%s has made %d grants, want 1", want.ref, len(holders))
		return
	}
	if left != want.left {
		c.errorf(p, "%d credits are left of %s, want %d", left, want.ref, want.left)
	}
	if !c.mayHold(p, holders[0]) {
		c.errorf(p, "the credits of %s have gone to the license %s: %+v", want.ref, holders[0].ID, *holders[0].Billing)
	}
}

func (c *comparison) mayHold(p *purchase, l *license) bool {
	if p.sub != nil {
		return l.Billing.Subscription == p.sub.ID
	}
	// A license that has ended by now may have done so before the pack was seen. By
	// real time, each end that was ever set has passed.
	stillThere := func(q *purchase) bool { return !c.expect(q).ended && (c.clocked != nil || !q.canceled) }
	named := c.purchaseWith(p.order.ClientReferenceID)
	switch {
	case l.ID == p.order.ClientReferenceID:
		return true
	case named != nil && stillThere(named):
		return false
	case l.Billing.Payment == p.checkout.Payment().ID: // a new license
		c.explained[l.ID] = true
		return !slices.ContainsFunc(p.alternatives, stillThere)
	}
	return p.customer != "" && l.Billing.Customer == p.customer
}

// checkNothingChanged is for the end of an outage that began at the last checkpoint.
func (y *Year) checkNothingChanged() {
	n := y.node()
	y.eventually(func() (faults []string) {
		for _, p := range y.purchases {
			if p.license == nil {
				continue
			}
			was := p.license.Billing
			is := call(y, n, customers.ShowCall, customers.Lookup{Ref: customers.Ref{LicenseID: p.license.ID}}).Billing
			if is.Hold != was.Hold || is.Status != was.Status || fmt.Sprint(is.EndsAt) != fmt.Sprint(was.EndsAt) {
				faults = append(faults, p.fault("during the outage, the license has gone from %+v to %+v", *was, *is))
			}
		}
		return faults
	})
}
