package capability

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Fact is a Datalog fact, such as operation("GET", "/search").
type Fact struct {
	Name  string
	Terms []Term
}

// A Term is a Datalog value. Strings, integers and dates compare with ==.
type Term struct {
	kind kind
	n    int64       // an integer, a date, a boolean, or a variable's slot in its query
	s    string      // a string, bytes, or a variable's name
	c    *collection // a set, an array or a map
}

type kind uint8

const (
	kindNone kind = iota
	kindVariable
	kindInteger
	kindString
	kindDate
	kindBytes
	kindBool
	kindSet
	kindNull
	kindArray
	kindMap
)

// kindNames are what .type() gives.
var kindNames = [...]string{
	kindInteger: "integer", kindString: "string", kindDate: "date", kindBytes: "bytes", kindBool: "bool",
	kindSet: "set", kindNull: "null", kindArray: "array", kindMap: "map",
}

var null = Term{kind: kindNull}

// lastDate is the end of the year 9999, in Unix seconds.
const lastDate = 253402300799

// String returns a string term.
func String(s string) Term { return Term{kind: kindString, s: s} }

// Integer returns an integer term.
func Integer(n int64) Term { return Term{kind: kindInteger, n: n} }

// Date returns a date term. Biscuit counts whole seconds from 1970.
func Date(t time.Time) Term { return Term{kind: kindDate, n: max(t.Unix(), 0)} }

func boolean(b bool) Term {
	if b {
		return Term{kind: kindBool, n: 1}
	}
	return Term{kind: kindBool}
}

// AsString returns the value of a string term.
func (t Term) AsString() (string, bool) { return t.s, t.kind == kindString }

// AsInteger returns the value of an integer term.
func (t Term) AsInteger() (int64, bool) { return t.n, t.kind == kindInteger }

// AsDate returns the value of a date term.
func (t Term) AsDate() (time.Time, bool) {
	return time.Unix(min(t.n, lastDate), 0).UTC(), t.kind == kindDate
}

// Reserved reports whether only the gateway or the issuer may state facts of
// this name, so that an adapter must not.
func Reserved(name string) bool {
	return injected(name) || name == "entitlement" || name == "depth" || name == "adapter_hash"
}

// injected reports whether the gateway states facts of this name.
func injected(name string) bool {
	switch name {
	case "operation", "correlation_id", "time", receiptFact, "delegation_chain":
		return true
	}
	return false
}

const receiptFact = "prior_event"

func variable(name string) Term { return Term{kind: kindVariable, s: name} }

// compare orders all terms, by kind first.
func compare(a, b Term) int {
	switch {
	case a.kind != b.kind:
		return cmp.Compare(a.kind, b.kind)
	case a.c != nil:
		return slices.CompareFunc(a.c.items, b.c.items, compare)
	case a.n != b.n:
		return cmp.Compare(a.n, b.n)
	}
	return strings.Compare(a.s, b.s)
}

func (t Term) equal(u Term) bool {
	if t.c == nil || u.c == nil {
		return t == u
	}
	t, u = alike(t, u)
	return t.kind == u.kind && slices.EqualFunc(t.c.items, u.c.items, Term.equal)
}

// weight is the number of steps charged for reading the whole term.
func (t Term) weight() int {
	if t.c != nil {
		return t.c.weight
	}
	return 1 + len(t.s)/bytesPerStep
}

// String returns the term as Datalog.
func (t Term) String() string {
	switch t.kind {
	case kindVariable:
		return "$" + escaped(t.s)
	case kindInteger:
		return strconv.FormatInt(t.n, 10)
	case kindString:
		return strconv.Quote(t.s)
	case kindDate:
		date, _ := t.AsDate()
		return date.Format(time.RFC3339)
	case kindBytes:
		return "hex:" + hex.EncodeToString([]byte(t.s))
	case kindBool:
		return strconv.FormatBool(t.n == 1)
	case kindNull:
		return "null"
	case kindSet:
		return "{" + cmp.Or(join(t.c.items, ", "), ",") + "}"
	case kindArray:
		return "[" + join(t.c.items, ", ") + "]"
	case kindMap:
		entry := func(e Term) string { return join(e.c.items, ": ") }
		return "{" + strings.Join(mapSlice(t.c.items, entry), ", ") + "}"
	default:
		return "?"
	}
}

// String returns the fact as Datalog.
func (f Fact) String() string { return escaped(f.Name) + "(" + join(f.Terms, ", ") + ")" }

func (f Fact) hasVariable() bool { return slices.ContainsFunc(f.Terms, Term.isVariable) }

func (t Term) isVariable() bool { return t.kind == kindVariable }

func join[T fmt.Stringer](items []T, separator string) string {
	return strings.Join(mapSlice(items, T.String), separator)
}

// mapSlice calls f on each item, in order. It returns nil for none.
func mapSlice[From, To any](items []From, f func(From) To) []To {
	mapped := slices.Grow([]To(nil), len(items))
	for _, item := range items {
		mapped = append(mapped, f(item))
	}
	return mapped
}

// escaped keeps an untrusted name from steering a terminal or a log.
func escaped(name string) string {
	quoted := strconv.Quote(name)
	return quoted[1 : len(quoted)-1]
}
