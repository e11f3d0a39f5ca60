package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/policy"
)

func writeDetails(out *labeledText, d customers.Details) {
	addIfSet := func(label, text string) {
		if text != "" {
			out.add(label, text)
		}
	}
	out.add("license", d.ID)
	out.add("state", stateText(d))
	if d.Suspension != nil {
		addIfSet("message", d.Suspension.Message)
	}
	addIfSet("email", d.Email)
	addIfSet("name", d.Name)
	for _, label := range d.LabelTexts() {
		out.add("label", label)
	}
	addIfSet("source", d.Source)
	addIfSet("product", d.Product)
	addIfSet("plan", d.Plan)
	out.add("entitlements", cmp.Or(strings.Join(d.Entitlements, ", "), "none"))
	out.add("expires", expiryOrUnknown(d.License))
	if d.Billing != nil {
		out.add("stripe", billingText(d.Billing))
	}
	severalMeters := slices.ContainsFunc(d.Limits, func(l customers.Limit) bool { return l.Meter != d.Limits[0].Meter })
	for _, limit := range d.Limits {
		text := limitText(limit)
		if limit.Source != "" {
			text += ", set by its issuer"
		} else if severalMeters {
			text += ", on the meter " + limit.Meter
		}
		out.add(string(limit.Kind), text)
	}
	if d.Seats != nil {
		out.add("seats", seatsText(d.Seats))
	}
	if d.LimitsUnknown {
		out.add("limits", "some are unknown, since their use cannot be read")
	} else {
		out.add("this month", fmt.Sprintf("%d used%s", d.Used, splitText(d.FromCredit, d.Overage)))
	}
	if d.Credits > 0 || d.FromCredit > 0 {
		out.add("credits", fmt.Sprintf("%d left", d.Credits))
	}
	writeSpend(out, d)
	addIfSet("own terms", ownTermsText(d.License))
	addIfSet("created", optionalTime(d.CreatedAt))
	for _, key := range d.Keys {
		out.add("key", keyText(key, d.ActivityUnknown))
	}
	if denial := d.LastDenial; denial != nil {
		out.add("last denial", strings.TrimSpace(table.Time(denial.At)+" "+denial.Code+" "+denial.KeyID))
		addIfSet("", denial.Message)
	} else if d.ActivityUnknown {
		out.add("last denial", "unknown")
	}
}

// stateText says who has barred a license, and so what would lift that.
func stateText(d customers.Details) string {
	var causes []string
	if d.Revoked {
		causes = append(causes, "revoked here, until `license restore`")
	}
	if d.Suspension != nil {
		causes = append(causes, "suspended here, until `license resume`")
	}
	if d.Billing != nil && d.Billing.Hold != "" {
		what, _ := d.Billing.Hold.Explain()
		causes = append(causes, what+", until that changes at Stripe or `license resume`")
	}
	if d.IssuerState != "" {
		causes = append(causes, string(d.IssuerState)+" by its issuer")
	}
	if causes == nil {
		return string(d.State)
	}
	return fmt.Sprintf("%s (%s)", d.State, strings.Join(causes, "; "))
}

func billingText(b *customers.Billing) string {
	parts := []string{b.Customer, b.Subscription, b.Payment, b.Status}
	if b.RenewsAt != nil {
		parts = append(parts, "renews "+table.Time(*b.RenewsAt))
	}
	if b.GraceEndsAt != nil {
		parts = append(parts, "served until "+table.Time(*b.GraceEndsAt))
	}
	if b.Test {
		parts = append(parts, "test mode")
	}
	return cmp.Or(strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), ", "), "a free purchase")
}

// expiryOrUnknown does not say "never" of a key that has not been seen.
func expiryOrUnknown(l customers.License) string {
	if l.Source == "" && !l.Own.ExpiresAt.Given {
		return "unknown"
	}
	return expiryText(l.ExpiresAt)
}

func limitText(l customers.Limit) string {
	text := fmt.Sprintf("%s of %s used", l.Used, l.Limit)
	if l.Period != "" {
		text += " per " + l.Period
	}
	if l.Kind == policy.Quota {
		used := l.Tally()
		text += fmt.Sprintf("%s, %s left", splitText(used.FromCredit, used.Overage), l.Remaining)
		if l.ResetsAt != nil {
			text += " until " + table.Time(*l.ResetsAt)
		}
		if most := l.OverageLimit; most == policy.Unlimited {
			text += ", with unlimited overage"
		} else if most > 0 {
			text += fmt.Sprintf(", with overage of up to %d", most)
		}
	}
	return text
}

// splitText names the parts of some usage that no quota has paid for, or returns "".
func splitText(fromCredit, overage int64) string {
	var parts []string
	if fromCredit > 0 {
		parts = append(parts, fmt.Sprintf("%d from credits", fromCredit))
	}
	if overage > 0 {
		parts = append(parts, fmt.Sprintf("%d as overage", overage))
	}
	if parts == nil {
		return ""
	}
	return " (" + strings.Join(parts, ", ") + ")"
}

// ownTermsText names the terms that replace those of the key or the plan.
func ownTermsText(l customers.License) string {
	var own []string
	if l.Source != record.Registry { // whose keys carry none
		own = appendTerm(own, "entitlements", l.Own.Entitlements, func(codes []string) string { return cmp.Or(strings.Join(codes, ", "), "none") })
		own = appendTerm(own, "expires", l.Own.ExpiresAt, strings.TrimSpace)
	}
	own = appendTerm(own, "quota", l.Own.Quota, strings.TrimSpace)
	own = appendTerm(own, "rate", l.Own.Rate, strings.TrimSpace)
	own = appendTerm(own, "concurrency", l.Own.Concurrency, func(n customers.Count) string { return string(n) })
	own = appendTerm(own, "budget", l.Own.Budget, strings.TrimSpace)
	own = appendTerm(own, "seats", l.Own.Seats, func(n customers.Count) string { return string(n) })
	own = appendTerm(own, "cycle-day", l.Own.CycleDay, strconv.Itoa)
	return strings.Join(own, "; ")
}

func appendTerm[T any](terms []string, name string, term customers.Patch[T], text func(T) string) []string {
	if term.Value == nil {
		return terms
	}
	return append(terms, name+" "+text(*term.Value))
}

func keyText(k customers.Key, useUnknown bool) string {
	text := k.ID
	if k.Name != "" {
		text += " (" + k.Name + ")"
	}
	text += ": " + keyState(k)
	switch {
	case k.LastUsedAt != nil:
		return text + ", last used " + optionalTime(k.LastUsedAt)
	case useUnknown:
		return text + ", last use unknown"
	}
	return text + ", never used"
}

// unlessUnknown returns the text for a value that is absent.
func unlessUnknown(text string, unknown bool) string {
	if unknown {
		return "unknown"
	}
	return text
}

func keyState(k customers.Key) string {
	switch {
	case k.EndsAt == nil:
		return string(k.State)
	case k.State == record.Active:
		return "active until " + optionalTime(k.EndsAt)
	}
	return "revoked at " + optionalTime(k.EndsAt)
}

func optionalTime(t *time.Time) string { return timeCell(t, 0, time.RFC3339) }

var licenseLayout = table.Layout[customers.License]{
	Header: []string{"license_id", "state", "source", "product", "plan", "entitlements", "expires_at", "email", "name", "labels", "quota_used", "created_at", "last_used_at", "credits", "seats"},
	Cells: func(l customers.License) []string {
		return []string{
			l.ID, string(l.State), l.Source, l.Product, l.Plan, strings.Join(l.Entitlements, ","), optionalTime(l.ExpiresAt),
			l.Email, l.Name, strings.Join(l.LabelTexts(), "; "), fullestQuota(l), optionalTime(l.CreatedAt), optionalTime(l.LastUsedAt),
			l.CreditsText(), l.SeatLimitText(),
		}
	},
}

var licenseTextLayout = table.Layout[customers.License]{
	Header: []string{"license_id", "state", "plan", "expires", "quota_used", "last_used", "email", "name", "credits"},
	Cells: func(l customers.License) []string {
		expires, _, _ := strings.Cut(expiryOrUnknown(l), "T")
		cells := []string{
			l.ID, string(l.State), cmp.Or(l.Plan, "-"), expires, cmp.Or(fullestQuota(l), unlessUnknown("-", l.LimitsUnknown)),
			cmp.Or(timeCell(l.LastUsedAt, 0, time.DateOnly), unlessUnknown("never", l.ActivityUnknown)), cmp.Or(l.Email, "-"),
		}
		return append(cells, nameAndFigures(l.Name, l.Credits)...)
	},
}

// nameAndFigures ends a line of a text table. The figures are left out if all are 0,
// since scripts take the rest of such a line for the name.
func nameAndFigures(name string, figures ...int64) []string {
	if !slices.ContainsFunc(figures, func(n int64) bool { return n != 0 }) {
		return []string{name}
	}
	cells := []string{cmp.Or(name, "-")}
	for _, n := range figures {
		cells = append(cells, strconv.FormatInt(n, 10))
	}
	return cells
}

// fullestQuota returns "" for a license that has none.
func fullestQuota(l customers.License) string {
	quota, _ := l.FullestQuota()
	if quota.Kind == "" {
		return ""
	}
	return fmt.Sprintf("%s of %s", quota.Used, quota.Limit)
}
