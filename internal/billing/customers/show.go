package customers

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"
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
	// Credits is what is left on the meters of the blocks that accept the license.
	Credits int64 `json:"credits"`
	// SeatLimit is how many users it admits. It is nil if it names no number.
	SeatLimit *int `json:"seat_limit,omitempty"`
	// Own has the terms that the vendor has set on this license.
	Own Terms `json:"own_terms"`
	// CreatedAt is, for a license of another source, when it was first seen or changed.
	CreatedAt  *time.Time `json:"created_at"`
	LastUsedAt *time.Time `json:"last_used_at"`
	// LimitsUnknown is set if some limits or their use cannot be read. Limits and all figures of usage and credits then lack those.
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
	// Credits is what is left on a quota's meter.
	Credits int64 `json:"credits,omitempty"`
}

// Details is all that is known of a license.
type Details struct {
	License
	// Used is this calendar month's, on all meters. FromCredit and Overage are parts of it.
	Used       int64 `json:"used"`
	FromCredit int64 `json:"from_credit"`
	Overage    int64 `json:"overage"`
	// Suspension is nil unless the vendor has suspended the license.
	Suspension *record.Suspension `json:"suspension"`
	// Billing is nil unless Stripe has sold the license.
	Billing *Billing `json:"billing,omitempty"`
	// Revoked is set if the license is on this gateway's revocation list, and
	// IssuerState if its issuer has said that it is not active.
	Revoked     bool         `json:"revoked"`
	IssuerState record.State `json:"issuer_state,omitempty"`
	// Seats is nil if the license names no number and no block counts its seats.
	Seats *SeatUse `json:"seats"`
	// Budgets are in words. Spend has what the vault has counted against them, unless SpendUnknown is set.
	Budgets      []string       `json:"budgets,omitempty"`
	Spend        []Spend        `json:"spend,omitempty"`
	SpendUnknown bool           `json:"spend_unknown,omitempty"`
	Keys         []Key          `json:"keys"`
	LastDenial   *record.Denial `json:"last_denial"`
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
	license, month := s.describe(ctx, r, terms, activity, now)
	d := Details{
		License: license, Used: month.Used, FromCredit: month.FromCredit, Overage: month.Overage,
		Suspension: r.Suspension, Billing: describeBilling(r, now), Keys: []Key{}, LastDenial: activity.Denial,
	}
	d.noteActivity(activityErr)
	d.Warnings = append(d.Warnings, ineffective(r, terms)...)
	d.Warnings = append(d.Warnings, overruled(r)...)
	s.describeSeats(ctx, &d, r, terms)
	s.describeSpend(ctx, &d, r.License())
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

const unseenWarning = "no key of this license has been seen here, so the terms that its key carries are not known; check the id"

func isUnseen(r *record.Record) bool { return r.Product == "" && r.Issued == nil }

// ineffective names what a vendor may expect of a record, and will not get.
func ineffective(r *record.Record, terms *effective) (warnings []string) {
	if isUnseen(r) {
		warnings = append(warnings, unseenWarning)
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

// describe also returns the usage in the calendar month, on all meters.
func (s Service) describe(ctx context.Context, r *record.Record, terms *effective, activity *record.Activity, now time.Time) (out License, month ledger.Tally) {
	lic, summary := r.License(), r.Summary()
	out = License{
		ID: r.ID, State: s.state(&summary, now.Unix()), Source: lic.Source, Product: s.productName(lic.Product),
		Entitlements: lic.Entitlements.List(), Plan: terms.plan, ExpiresAt: timeOrNil(lic.ExpiresAt),
		Email: r.Email, Name: r.Name, Labels: map[string]string{}, Limits: []Limit{}, Own: ownTerms(r), CreatedAt: timeOrNil(r.Created),
	}
	maps.Copy(out.Labels, r.Labels)
	out.SeatLimit = seatLimit(lic)
	if len(activity.LastUsed) > 0 {
		out.LastUsedAt = timeOrNil(slices.MaxFunc(slices.Collect(maps.Values(activity.LastUsed)), time.Time.Compare))
	}
	if terms.err != nil {
		out.LimitsUnknown = true
		out.Warnings = append(out.Warnings, terms.err.Error())
	}
	for _, m := range append(slices.Clip(terms.meters), issuersCap(r)...) {
		snapshot, err := s.snapshot(ctx, r, lic, m)
		if err != nil {
			out.LimitsUnknown = true
			out.Warnings = append(out.Warnings, "usage cannot be read: "+err.Error())
			continue
		}
		for _, status := range snapshot.Limits {
			out.Limits = append(out.Limits, describeLimit(status, m, snapshot.Credits.Left))
		}
		if m.source == "" { // an issuer's cap counts the same requests again
			out.Credits += snapshot.Credits.Left
			month.Add(snapshot.Month)
		}
	}
	return out, month
}

func describeLimit(status meter.Status, m meterLimits, credits int64) Limit {
	l := Limit{LimitUsage: gate.DescribeLimit(status, m.source), Meter: m.meter}
	if status.Kind == policy.Quota {
		l.Credits = credits
	}
	return l
}

// issuersCap returns the limit that the license's issuer has on its uses, if there is one.
func issuersCap(r *record.Record) []meterLimits {
	if r.Product != "" || r.Issued == nil || r.Issued.MaxUses == nil {
		return nil
	}
	limit := policy.Limit{Kind: policy.Quota, Period: policy.Total, Max: max(*r.Issued.MaxUses, 0)}
	return []meterLimits{{meter: ledger.ExternalMeter, limits: policy.Limits{limit}, source: gate.CapSource}}
}

// CreditsText returns the credits for a table's cell, which is "" if they cannot be read.
func (l *License) CreditsText() string {
	if l.LimitsUnknown {
		return ""
	}
	return strconv.FormatInt(l.Credits, 10)
}

// LabelTexts returns each label as name=value, in the order of the names.
func (l *License) LabelTexts() (texts []string) {
	for _, name := range slices.Sorted(maps.Keys(l.Labels)) {
		texts = append(texts, name+"="+l.Labels[name])
	}
	return texts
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
