package record

import (
	"bytes"
	"cmp"
	"encoding/json"
	"reflect"
	"slices"
	"time"
)

// A Field is a part of a record that changes as one. Its text is its name in JSON.
type Field string

// The fields that the vendor sets.
const (
	Entitlements Field = "entitlements"
	Expires      Field = "expires_at"
	Quota        Field = "quota"
	Rate         Field = "rate"
	Concurrency  Field = "concurrency"
	Budget       Field = "budget"
	CycleDay     Field = "cycle_day"
	Seats        Field = "seats"
	Email        Field = "email"
	Name         Field = "name"
	Labels       Field = "labels"
	// SuspensionField and Forgotten change with their own commands.
	SuspensionField Field = "suspension"
	Forgotten       Field = "forgotten_at"
	// BillingField follows Stripe.
	BillingField Field = "billing"

	productField Field = "product"
	issuedField  Field = "issued"
)

var fields = []field{
	newField(productField, func(r *Record) *string { return &r.Product }),
	newField(Entitlements, func(r *Record) **[]string { return &r.Entitlements }),
	newField(Expires, func(r *Record) **time.Time { return &r.Expires }),
	newField(Quota, func(r *Record) *string { return &r.Quota }),
	newField(Rate, func(r *Record) *string { return &r.Rate }),
	newField(Concurrency, func(r *Record) *string { return &r.Concurrency }),
	newField(Budget, func(r *Record) *string { return &r.Budget }),
	newField(CycleDay, func(r *Record) *int { return &r.CycleDay }),
	newField(Seats, func(r *Record) *string { return &r.Seats }),
	newField(Email, func(r *Record) *string { return &r.Email }),
	newField(Name, func(r *Record) *string { return &r.Name }),
	newField(Labels, func(r *Record) *map[string]string { return &r.Labels }),
	newField(SuspensionField, func(r *Record) **Suspension { return &r.Suspension }),
	newField(Forgotten, func(r *Record) *time.Time { return &r.Forgotten }),
	newField(BillingField, func(r *Record) **Billing { return &r.Billing }),
	newField(issuedField, func(r *Record) **Issued { return &r.Issued }),
}

type field struct {
	name Field
	// value returns the field's JSON, or nil if it is not set.
	value func(*Record) []byte
	copy  func(to, from *Record)
}

func newField[T any](name Field, in func(*Record) *T) field {
	return field{
		name: name,
		value: func(r *Record) []byte {
			if v := reflect.ValueOf(in(r)).Elem(); v.IsZero() || v.Kind() == reflect.Map && v.Len() == 0 {
				return nil
			}
			text, _ := json.Marshal(in(r)) // only a time can fail, and Check bounds those
			return text
		},
		copy: func(to, from *Record) { *in(to) = *in(from) },
	}
}

func (f field) differs(a, b *Record) bool { return !bytes.Equal(f.value(a), f.value(b)) }

// stamp dates the fields in which r differs from before, whatever the clock has done.
func (r *Record) stamp(before *Record, now time.Time) {
	if before.Created.IsZero() && r.Product != "" {
		return
	}
	// A copy that this node has not met may have what is to be forgotten.
	forgets := !r.Forgotten.Equal(before.Forgotten)
	for _, f := range fields {
		if f.differs(r, before) || forgets && (f.name == Email || f.name == Name || f.name == Labels) {
			r.setStamp(f.name, max(now.UnixMicro(), before.Stamps[f.name]+1))
		}
	}
}

func (r *Record) setStamp(name Field, stamp int64) {
	if r.Stamps == nil {
		r.Stamps = map[Field]int64{}
	}
	r.Stamps[name] = stamp
}

// merge returns the later value of each field, and the keys of both. Either may
// be nil. The order and the number of merges make no difference.
func merge(a, b *Record) *Record {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	m := a.clone()
	m.Created = earlier(a.Created, b.Created)
	for _, f := range fields {
		order := cmp.Compare(b.Stamps[f.name], a.Stamps[f.name])
		if order > 0 {
			m.setStamp(f.name, b.Stamps[f.name])
		}
		if order > 0 || order == 0 && bytes.Compare(f.value(b), f.value(a)) > 0 {
			f.copy(m, b)
		}
	}
	for _, other := range b.Keys {
		k := m.AddKey(other)
		k.SHA256 = max(k.SHA256, other.SHA256)
		k.Name = min(k.Name, other.Name) // a name only ever changes by being erased
		k.Created = earlier(k.Created, other.Created)
		k.Ends, k.AtOnce = earlier(k.Ends, other.Ends), k.AtOnce || other.AtOnce
	}
	for i := range m.Keys {
		if k := &m.Keys[i]; k.Created.Before(m.Forgotten) {
			k.Name = ""
		}
	}
	return m
}

// earlier takes the zero time for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// A Change is a record before and after a write. Before has only its ID if there was none.
type Change struct {
	Before, After *Record
	// Imported is set for one from [Store.Import], which brings nothing new to the customer.
	Imported bool
}

// Any reports whether the record differs at all.
func (c Change) Any() bool { return !bytes.Equal(c.Before.encode(), c.After.encode()) }

// Created reports whether the change has made a registry license.
func (c Change) Created() bool { return c.Before.Product == "" && c.After.Product != "" }

// Fields returns the vendor's fields that have changed.
func (c Change) Fields() (changed []Field) {
	for _, f := range fields {
		if f.name != productField && f.name != issuedField && f.differs(c.Before, c.After) {
			changed = append(changed, f.name)
		}
	}
	return changed
}

// Keys returns the registry keys that have been added, and the keys whose end has been set.
func (c Change) Keys() (added, revoked []Key) {
	for _, k := range c.After.Keys {
		before := cmp.Or(c.Before.Key(k.ID), &Key{})
		if k.SHA256 != before.SHA256 {
			added = append(added, k)
		}
		if !k.Ends.Equal(before.Ends) {
			revoked = append(revoked, k)
		}
	}
	return added, revoked
}

// Value returns the JSON of one of r's fields, or nil if it is not set.
func (r *Record) Value(name Field) []byte {
	return fields[slices.IndexFunc(fields, func(f field) bool { return f.name == name })].value(r)
}
