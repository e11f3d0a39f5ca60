package stripetest

import (
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// An object is the JSON form of a resource at one moment.
type object map[string]any

// A resource is anything that has an id.
type resource interface {
	render(s *Server) object
}

// A ref is a field that holds an id, or its object if the request expands it.
type ref string

// MarshalJSON writes null for an empty reference.
func (r ref) MarshalJSON() ([]byte, error) {
	if r == "" {
		return []byte("null"), nil
	}
	return strconv.AppendQuote(nil, string(r)), nil
}

// An includer has fields that are absent unless the request expands them.
type includer interface {
	include(s *Server, field string) (object, bool)
}

func nullable[T comparable](value T) any {
	var zero T
	if value == zero {
		return nil
	}
	return value
}

func seconds(t time.Time) any {
	if t.IsZero() {
		return nil
	}
	return t.Unix()
}

func metadata(m map[string]string) map[string]string {
	copied := map[string]string{}
	maps.Copy(copied, m)
	return copied
}

// expand replaces the reference at a dotted path by its object, and reports
// whether the path names one.
func (s *Server) expand(o object, path string) bool {
	field, rest, nested := strings.Cut(path, ".")
	value, present := o[field]
	if !present {
		id, _ := o["id"].(string)
		owner, ok := s.byID[id].(includer)
		if !ok {
			return false
		}
		if value, ok = owner.include(s, field); !ok {
			return false
		}
		o[field] = value
	}
	switch value := value.(type) {
	case nil:
		return nested
	case ref:
		if value == "" {
			return true
		}
		target := s.byID[string(value)].render(s)
		o[field] = target
		return !nested || s.expand(target, rest)
	case object:
		return !nested || s.expand(value, rest)
	case []object:
		return nested && !slices.ContainsFunc(value, func(o object) bool { return !s.expand(o, rest) })
	}
	return false
}

const defaultLimit, maxLimit = 10, 100

// An entry is a member of a list.
type entry interface {
	resource
	key() string
}

// A created entry belongs to lists that start with the newest.
type created interface {
	entry
	createdAt() time.Time
}

// identity is the part that most resources share.
type identity struct {
	// ID is Stripe's id of the object.
	ID      string
	created time.Time
}

func (i identity) key() string          { return i.ID }
func (i identity) createdAt() time.Time { return i.created }

func (s *Server) identify(prefix string) identity {
	return identity{ID: s.newID(prefix), created: s.now}
}

func list[E entry](s *Server, path string, entries []E, more bool) object {
	data := make([]object, len(entries))
	for i, e := range entries {
		data[i] = e.render(s)
	}
	return object{"object": "list", "data": data, "has_more": more, "url": path}
}

// embedded is a list inside another object, which holds only its first page.
func embedded[E entry](s *Server, path string, entries []E) object {
	return list(s, path, entries[:min(len(entries), defaultLimit)], len(entries) > defaultLimit)
}

// page answers a list request with those of the entries that keep accepts. The
// cursor may name one that it does not.
func page[E entry](s *Server, c call, entries []E, keep func(E) bool) (object, *apiError) {
	limit := defaultLimit
	if c.form.Has("limit") {
		var err error
		limit, err = strconv.Atoi(c.form.Get("limit"))
		if err != nil || limit < 1 || limit > maxLimit {
			return nil, invalid("limit", "Invalid limit: must be between 1 and %d", maxLimit)
		}
	}
	if c.form.Has("starting_after") {
		after := c.form.Get("starting_after")
		i := slices.IndexFunc(entries, func(e E) bool { return e.key() == after })
		if i < 0 {
			return nil, noSuchParameter("starting_after", "object", after)
		}
		entries = entries[i+1:]
	}
	var kept []E
	for _, e := range entries {
		if keep != nil && !keep(e) {
			continue
		}
		if len(kept) == limit {
			return list(s, c.path, kept, true), nil
		}
		kept = append(kept, e)
	}
	return list(s, c.path, kept, false), nil
}

func newestFirst[E created](entries []E) []E {
	sorted := slices.Clone(entries)
	slices.Reverse(sorted)
	slices.SortStableFunc(sorted, func(a, b E) int { return b.createdAt().Compare(a.createdAt()) })
	return sorted
}

// array returns the values of name[] and of name[0], name[1] and so on.
func array(form url.Values, name string) []string {
	values := slices.Clone(form[name+"[]"])
	for i := 0; form.Has(name + "[" + strconv.Itoa(i) + "]"); i++ {
		values = append(values, form.Get(name+"["+strconv.Itoa(i)+"]"))
	}
	return values
}
