package account

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

// owner is what only the license's owner may see.
type owner struct {
	LicenseID   string
	State, Tone string
	// Problems say what is wrong, and what to do about it.
	Problems []notice
	Facts    []fact

	HasPortal   bool
	CreditsLink string
	// Ended is set if only a new purchase would help.
	Ended bool

	TakesKeys bool
	// Keys work. Revoked counts the others.
	Keys    []key
	Revoked int
	// Nonce tells this showing's forms from those of any other.
	Nonce string
}

type fact struct{ Name, Value string }

type key struct {
	ID, Name, Note string
	// Ends is "" unless the key has been replaced, and is in its overlap.
	Ends string
}

var states = map[record.State]notice{
	record.Active:    {"good", "Active"},
	record.Expired:   {"warn", "Expired"},
	record.Suspended: {"warn", "Suspended"},
	record.Revoked:   {"bad", "Revoked"},
}

func (in *request) ownerOf(d *customers.Details) *owner {
	o := &owner{
		LicenseID: d.ID, State: states[d.State].Text, Tone: states[d.State].Tone, Problems: problemsOf(d), Facts: factsOf(d),
		HasPortal: in.hasPortal(d), TakesKeys: in.service.TakesOwnKeys(in.ctx, d.ID) && d.State != record.Expired,
		Ended: d.State == record.Expired || d.Billing != nil && (d.Billing.Hold == record.Refunded || d.Billing.Hold == record.TestMode),
	}
	// Only a quota spends credits, and only a license that is served.
	hasQuota := slices.ContainsFunc(d.Limits, func(l customers.Limit) bool { return l.Kind == policy.Quota })
	if in.Billing != nil && hasQuota && d.State == record.Active {
		o.CreditsLink = in.Billing.CreditsLink(d.ID)
	}
	for _, k := range d.Keys {
		if k.State == record.Revoked {
			o.Revoked++
		} else {
			o.Keys = append(o.Keys, describeKey(k, d.ActivityUnknown))
		}
	}
	return o
}

func problemsOf(d *customers.Details) (problems []notice) {
	if d.State == record.Revoked {
		return []notice{problem("This license has been revoked, and its keys no longer work. Please contact support.")}
	}
	billing := cmp.Or(d.Billing, &customers.Billing{})
	if billing.Problem != "" {
		problems = append(problems, notice{"warn", billing.Problem})
	}
	switch {
	case d.Suspension != nil:
		problems = append(problems, notice{"warn", "This license is suspended, so its keys do not work. " + cmp.Or(d.Suspension.Message, "Please contact support.")})
	case problems != nil:
	case d.State == record.Suspended:
		problems = append(problems, notice{"warn", "This license is suspended, so its keys do not work. Please contact support."})
	case d.State == record.Expired:
		problems = append(problems, notice{"warn", "This license has expired, so its keys do not work. Renew it to go on."})
	}
	return problems
}

func factsOf(d *customers.Details) (facts []fact) {
	add := func(name, value string) {
		if value != "" {
			facts = append(facts, fact{name, value})
		}
	}
	add("Plan", d.Plan)
	if included := strings.Join(d.Entitlements, ", "); included != d.Plan {
		add("Includes", included)
	}
	billing := cmp.Or(d.Billing, &customers.Billing{})
	if billing.TrialEndsAt != nil && billing.Status == "trialing" {
		add("Trial ends", date(*billing.TrialEndsAt))
	} else if billing.RenewsAt != nil && d.State == record.Active {
		add("Renews", date(*billing.RenewsAt))
	}
	if d.ExpiresAt != nil && d.State == record.Expired {
		add("Ended", moment(*d.ExpiresAt))
	} else if d.ExpiresAt != nil {
		add("Ends", moment(*d.ExpiresAt))
	}
	if billing.Test {
		add("Payment", "Made in test mode")
	}
	add("Name", d.Name)
	add("Email", d.Email)
	add("License ID", d.ID)
	return facts
}

func describeKey(k customers.Key, useUnknown bool) key {
	var notes []string
	if k.CreatedAt != nil && k.Source == record.Registry {
		notes = append(notes, "Made on "+date(*k.CreatedAt))
	}
	if k.LastUsedAt != nil {
		notes = append(notes, "Last used on "+date(*k.LastUsedAt))
	} else if !useUnknown {
		notes = append(notes, "Not used yet")
	}
	out := key{ID: k.ID, Name: cmp.Or(k.Name, "Unnamed key"), Note: strings.Join(notes, " · ")}
	if k.EndsAt != nil {
		out.Ends = moment(*k.EndsAt)
	}
	return out
}
