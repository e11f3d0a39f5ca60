package customers

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Terms is a change to a license, as a JSON merge patch: a field that is absent
// stays, and one that is null is unset, so that the key's or the plan's holds again.
type Terms struct {
	// Entitlements replaces all of them.
	Entitlements Patch[[]string] `json:"entitlements,omitzero"`
	// ExpiresAt is a time, a date, a span from now, or "never".
	ExpiresAt Patch[string] `json:"expires_at,omitzero"`
	// These are lists such as "1000 month, 100 day", or "unlimited". A quota may end in "overage [<most>]".
	Quota       Patch[string] `json:"quota,omitzero"`
	Rate        Patch[string] `json:"rate,omitzero"`
	Budget      Patch[string] `json:"budget,omitzero"`
	Concurrency Patch[Count]  `json:"concurrency,omitzero"`
	CycleDay    Patch[int]    `json:"cycle_day,omitzero"`
	Seats       Patch[Count]  `json:"seats,omitzero"`

	Email Patch[string] `json:"email,omitzero"`
	Name  Patch[string] `json:"name,omitzero"`
	// Labels changes only those that it names, and removes each that is null.
	Labels Patch[map[string]*string] `json:"labels,omitzero"`
}

// A Patch is one field of [Terms]. The zero value leaves the field as it is.
type Patch[T any] struct {
	Given bool
	// Value is nil to unset the field.
	Value *T
}

// To returns the patch that sets a field to value.
func To[T any](value T) Patch[T] { return Patch[T]{Given: true, Value: &value} }

// MarshalJSON implements [json.Marshaler].
func (p Patch[T]) MarshalJSON() ([]byte, error) { return json.Marshal(p.Value) }

// UnmarshalJSON implements [json.Unmarshaler].
func (p *Patch[T]) UnmarshalJSON(text []byte) error {
	p.Given = true
	return json.Unmarshal(text, &p.Value)
}

// value returns the zero value for a field that is to be unset.
func (p Patch[T]) value() (value T) {
	if p.Value != nil {
		value = *p.Value
	}
	return value
}

// A Count is a number or "unlimited". In JSON the number may have quotes or not.
type Count string

// MarshalJSON implements [json.Marshaler].
func (c Count) MarshalJSON() ([]byte, error) {
	if n, err := strconv.ParseUint(string(c), 10, 53); err == nil {
		return json.Marshal(n)
	}
	return json.Marshal(string(c))
}

// UnmarshalJSON implements [json.Unmarshaler].
func (c *Count) UnmarshalJSON(text []byte) error {
	var n json.Number
	if json.Unmarshal(text, &n) == nil {
		*c = Count(n)
		return nil
	}
	return json.Unmarshal(text, (*string)(c))
}

// Check reports what is wrong with t, whichever license it is for.
func (t *Terms) Check(now time.Time) error {
	r := &record.Record{ID: "any", Created: now}
	if err := t.apply(r, now); err != nil {
		return err
	}
	return r.Check()
}

// apply leaves the bounds to [record.Record.Check].
func (t *Terms) apply(r *record.Record, now time.Time) error {
	if t.Entitlements.Given {
		r.Entitlements = nil
	}
	if t.Entitlements.Value != nil {
		codes := []string{}
		for _, code := range *t.Entitlements.Value {
			if !slices.Contains(codes, code) && len(codes) <= record.MaxEntitlements {
				codes = append(codes, code)
			}
		}
		r.Entitlements = &codes
	}
	if t.ExpiresAt.Given {
		r.Expires = nil
	}
	if t.ExpiresAt.Value != nil {
		expires, err := when.Expiry(*t.ExpiresAt.Value, now)
		if err != nil {
			return invalid("expires_at: %w", err)
		}
		r.Expires = &expires
	}
	if t.CycleDay.Given {
		if r.CycleDay = t.CycleDay.value(); r.CycleDay == 0 && t.CycleDay.Value != nil {
			r.CycleDay = -1 // out of bounds, as 0 is
		}
	}
	setText(&r.Email, t.Email)
	setText(&r.Name, t.Name)
	t.applyLabels(r)
	return t.applyLimits(r)
}

func setText[T ~string](field *string, p Patch[T]) {
	if p.Given {
		*field = strings.TrimSpace(string(p.value()))
	}
}

func (t *Terms) applyLimits(r *record.Record) error {
	for _, limit := range []struct {
		name  record.Field
		field *string
		patch Patch[string]
	}{
		{record.Quota, &r.Quota, t.Quota},
		{record.Rate, &r.Rate, t.Rate},
		{record.Budget, &r.Budget, t.Budget},
		{record.Concurrency, &r.Concurrency, Patch[string]{t.Concurrency.Given, (*string)(t.Concurrency.Value)}},
		{record.Seats, &r.Seats, Patch[string]{t.Seats.Given, (*string)(t.Seats.Value)}},
	} {
		setText(limit.field, limit.patch)
		if limit.patch.Value != nil && *limit.field == "" { // as an unset variable would leave it
			return invalid("%s: it is empty; give a limit or unlimited, or unset it", limit.name)
		}
		if limit.patch.Value == nil || limit.name == record.Concurrency || limit.name == record.Seats {
			continue
		}
		separated, err := separateLimits(*limit.field)
		if err != nil {
			return invalid("%s: %w", limit.name, err)
		}
		*limit.field = separated
	}
	return nil
}

var errOverageOrQuota = errors.New(`the number after overage could be its cap or another quota; ` +
	`write "1000 month overage 100" for a cap, or "1000 month overage, 100 day" for two quotas`)

// separateLimits lets "1000 month 100 day" stand for "1000 month, 100 day". Text
// that it cannot split stays as it is, for the parser to judge.
func separateLimits(text string) (string, error) {
	words := strings.Fields(text)
	if strings.ContainsAny(text, ",/") || slices.Contains(words, "per") {
		return text, nil
	}
	var limits []string
	for len(words) > 0 {
		length := 2
		if len(words) > length && strings.EqualFold(words[length], "overage") {
			length = min(4, len(words))
			if len(words) > length && isPeriod(words[length]) {
				return "", errOverageOrQuota
			}
		}
		if len(words) < length {
			return text, nil
		}
		limits = append(limits, strings.Join(words[:length], " "))
		words = words[length:]
	}
	return strings.Join(limits, ", "), nil
}

func isPeriod(word string) bool {
	_, err := policy.ParsePeriod(strings.ToLower(word))
	return err == nil
}

func (t *Terms) applyLabels(r *record.Record) {
	if !t.Labels.Given {
		return
	}
	labels := map[string]string{}
	if t.Labels.Value != nil {
		maps.Copy(labels, r.Labels)
	}
	for name, value := range t.Labels.value() {
		if value == nil {
			delete(labels, name)
		} else {
			labels[name] = *value
		}
	}
	r.Labels = labels
}

// ownTerms returns the terms that r sets, other than personal data.
func ownTerms(r *record.Record) (t Terms) {
	if r.Entitlements != nil {
		t.Entitlements = To(*r.Entitlements)
	}
	if r.Expires != nil {
		t.ExpiresAt = To("never")
		if !r.Expires.IsZero() {
			t.ExpiresAt = To(r.Expires.Format(time.RFC3339))
		}
	}
	t.Quota, t.Rate, t.Budget = ifSet(r.Quota), ifSet(r.Rate), ifSet(r.Budget)
	t.Concurrency, t.CycleDay = ifSet(Count(r.Concurrency)), ifSet(r.CycleDay)
	t.Seats = ifSet(Count(r.Seats))
	return t
}

func ifSet[T comparable](value T) (p Patch[T]) {
	if value != p.value() {
		p = To(value)
	}
	return p
}
