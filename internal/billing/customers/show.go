package customers

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A License is one line of the list, with the terms that hold now.
type License struct {
	ID    string       `json:"license_id"`
	State record.State `json:"state"`
	// Source is "" until one of its keys has been seen. Its terms are then only those in Own.
	Source       string     `json:"source"`
	Product      string     `json:"product"`
	Entitlements []string   `json:"entitlements"`
	Plan         string     `json:"plan"`
	ExpiresAt    *time.Time `json:"expires_at"`

	Email  string            `json:"email"`
	Name   string            `json:"name"`
	Labels map[string]string `json:"labels"`

	Limits []Limit `json:"limits"`
	// Own has the terms that the vendor has set on this license.
	Own Terms `json:"own_terms"`
	// CreatedAt is, for a license of another source, when it was first seen or changed.
	CreatedAt  *time.Time `json:"created_at"`
	LastUsedAt *time.Time `json:"last_used_at"`
	// LimitsUnknown is set if Limits lacks some, since they or their use cannot be read.
	LimitsUnknown bool `json:"limits_unknown,omitempty"`
	// ActivityUnknown is set if a last use or a denial may be missing, since they cannot be read.
	ActivityUnknown bool `json:"activity_unknown,omitempty"`
	// Warnings say what could not be read, and what has no effect.
	Warnings []string `json:"warnings,omitempty"`
}

// A Limit is as the usage endpoint shows it, with its meter.
type Limit struct {
	gate.LimitUsage
	Meter string `json:"meter"`
}

// Details is all that is known of a license.
type Details struct {
	License
	// Suspension is nil unless the vendor has suspended the license.
	Suspension *record.Suspension `json:"suspension"`
	// Revoked is set if the license is on this gateway's revocation list, and
	// IssuerState if its issuer has said that it is not active.
	Revoked     bool         `json:"revoked"`
	IssuerState record.State `json:"issuer_state,omitempty"`
	// Budgets are in words. The vault counts what is spent.
	Budgets    []string       `json:"budgets,omitempty"`
	Keys       []Key          `json:"keys"`
	LastDenial *record.Denial `json:"last_denial"`
}

// A Key is one of a license's keys, oldest first.
type Key struct {
	ID   string `json:"key_id"`
	Name string `json:"name"`
	// State is active or revoked. An active key with EndsAt is in its overlap.
	State      record.State `json:"state"`
	Source     string       `json:"source"`
	CreatedAt  *time.Time   `json:"created_at"`
	EndsAt     *time.Time   `json:"ends_at"`
	LastUsedAt *time.Time   `json:"last_used_at"`
}

// A Lookup names a license by its id, or else by one of its keys.
type Lookup struct {
	Ref
	Key string `json:"key,omitempty"`
}

// Show returns one license.
func (s Service) Show(ctx context.Context, in Lookup) (Details, error) {
	var r *record.Record
	var err error
	if in.Key != "" {
		r, _, err = s.findByKey(ctx, in.Key, true)
	} else {
		r, err = s.find(ctx, in.Ref, false)
	}
	if err != nil {
		return Details{}, err
	}
	return s.details(ctx, r), nil
}

func (s Service) details(ctx context.Context, r *record.Record) Details {
	now := time.Now()
	activities, activityErr := s.Handle.Records.Activities(ctx, []string{r.ID})
	activity := &activities[0]
	terms := s.effective(r.License())
	d := Details{License: s.describe(ctx, r, terms, activity, now), Suspension: r.Suspension, Keys: []Key{}, LastDenial: activity.Denial}
	d.noteActivity(activityErr)
	d.Warnings = append(d.Warnings, ineffective(r, terms)...)
	d.Revoked, d.IssuerState = s.Handle.Revoked.Has(r.ID), r.IssuerRefusal()
	if s.Handle.Revoked.Status(r.ID) == revocation.Suspended {
		d.IssuerState = record.Suspended
	}
	for _, b := range terms.budgets {
		d.Budgets = append(d.Budgets, b.String())
	}
	for _, k := range slices.SortedStableFunc(slices.Values(r.Keys), func(a, b record.Key) int { return a.Created.Compare(b.Created) }) {
		d.Keys = append(d.Keys, describeKey(&k, d.Source, activity.LastUsed[k.ID], now))
	}
	return d
}

// noteActivity takes the result of reading the license's activity.
func (l *License) noteActivity(err error) {
	if err != nil {
		l.ActivityUnknown = true
		l.Warnings = append(l.Warnings, "the last use and the latest denial cannot be read: "+err.Error())
	}
}

func describeKey(k *record.Key, source string, lastUsed, now time.Time) Key {
	key := Key{ID: k.ID, Name: k.Name, State: record.Active, Source: source, CreatedAt: timeOrNil(k.Created), EndsAt: timeOrNil(k.Ends), LastUsedAt: timeOrNil(lastUsed)}
	if k.Ended(now) {
		key.State = record.Revoked
	}
	if k.SHA256 != "" {
		key.Source = record.Registry
	}
	return key
}

// ineffective names what a vendor may expect of a record, and will not get.
func ineffective(r *record.Record, terms *effective) (warnings []string) {
	if r.Product == "" && r.Issued == nil {
		warnings = append(warnings, "no key of this license has been seen here, so the terms that its key carries are not known; check the id")
	}
	if !terms.accepted {
		return append(warnings, "no license block accepts this license's source and product")
	}
	if r.Budget != "" && !terms.vault {
		warnings = append(warnings, "the budget has no effect, since no license block for this license has a sponsor or a budget")
	}
	if r.CycleDay != 0 && !terms.hasLicenseMonth() {
		warnings = append(warnings, "the cycle day has no effect, since the license has no quota by license_month")
	}
	if r.OutlastsToken(r.License()) {
		warnings = append(warnings, "the expiry has no effect, since the token ends sooner by a check of its own; mint a new token")
	}
	if r.IssuerRefusal() != "" {
		warnings = append(warnings, "the issuer has refused this license as "+string(r.IssuerRefusal())+", which no change here overrules")
	}
	return warnings
}

func (s Service) describe(ctx context.Context, r *record.Record, terms *effective, activity *record.Activity, now time.Time) License {
	lic, summary := r.License(), r.Summary()
	out := License{
		ID: r.ID, State: s.state(&summary, now.Unix()), Source: lic.Source, Product: s.productName(lic.Product),
		Entitlements: lic.Entitlements.List(), Plan: terms.plan, ExpiresAt: timeOrNil(lic.ExpiresAt),
		Email: r.Email, Name: r.Name, Labels: map[string]string{}, Limits: []Limit{}, Own: ownTerms(r), CreatedAt: timeOrNil(r.Created),
	}
	maps.Copy(out.Labels, r.Labels)
	if len(activity.LastUsed) > 0 {
		out.LastUsedAt = timeOrNil(slices.MaxFunc(slices.Collect(maps.Values(activity.LastUsed)), time.Time.Compare))
	}
	if terms.err != nil {
		out.LimitsUnknown = true
		out.Warnings = append(out.Warnings, terms.err.Error())
	}
	for _, m := range append(slices.Clip(terms.meters), issuersCap(r)...) {
		statuses, _, err := s.Handle.Meter().Status(ctx, meter.Request{
			Key: ledger.Key{License: r.ID, Meter: m.meter}, IssuedAt: lic.IssuedAt, CycleDay: summary.CycleDay, Limits: m.limits,
		})
		if err != nil {
			out.LimitsUnknown = true
			out.Warnings = append(out.Warnings, "usage cannot be read: "+err.Error())
		}
		for _, status := range statuses {
			out.Limits = append(out.Limits, Limit{gate.DescribeLimit(status, m.source), m.meter})
		}
	}
	return out
}

// issuersCap returns the limit that the license's issuer has on its uses, if there is one.
func issuersCap(r *record.Record) []meterLimits {
	if r.Product != "" || r.Issued == nil || r.Issued.MaxUses == nil {
		return nil
	}
	limit := policy.Limit{Kind: policy.Quota, Period: policy.Total, Max: max(*r.Issued.MaxUses, 0)}
	return []meterLimits{{meter: ledger.ExternalMeter, limits: policy.Limits{limit}, source: gate.CapSource}}
}

// LabelTexts returns each label as name=value, in the order of the names.
func (l *License) LabelTexts() (texts []string) {
	for _, name := range slices.Sorted(maps.Keys(l.Labels)) {
		texts = append(texts, name+"="+l.Labels[name])
	}
	return texts
}

// FullestQuota returns the quota of which l has least left, and the share that is
// gone, from 0 to 1. Its Kind is "" if l has none.
func (l *License) FullestQuota() (fullest Limit, share float64) {
	for _, limit := range l.Limits {
		most, _ := limit.Limit.Float64() // the gateway has formatted both
		left, _ := limit.Remaining.Float64()
		if gone := (max(most, 1) - left) / max(most, 1); limit.Kind == policy.Quota && (fullest.Kind == "" || gone > share) {
			fullest, share = limit, gone
		}
	}
	return fullest, share
}

func (s Service) state(summary *record.Summary, now int64) record.State {
	state := summary.State(now)
	switch status := s.Handle.Revoked.Status(summary.ID); {
	case status == revocation.Revoked:
		return record.Revoked
	case status == revocation.Suspended && state != record.Revoked:
		return record.Suspended
	}
	return cmp.Or(state, record.Active)
}

func timeOrNil(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC().Truncate(time.Second))
}
