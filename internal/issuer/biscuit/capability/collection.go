package capability

import (
	"errors"
	"slices"
)

// A collection holds a set, an array or a map. It is immutable.
type collection struct {
	// items are sorted and distinct in a set. In a map they are arrays of a key
	// and a value, sorted by key.
	items  []Term
	weight int
	// written is set for a set that a policy in Datalog 3.0 has in square
	// brackets. It is the array that the same text is in Datalog 3.3.
	written *collection
}

// nestingWeight is charged for an array or a map itself. These can hold each
// other, and going one level down takes several times as long as one comparison.
const nestingWeight = 4

var errNestedVariable = errors.New("a set, an array or a map cannot hold a variable")

func newCollection(k kind, items []Term) Term {
	c := &collection{items: items, weight: 1}
	if k != kindSet {
		c.weight = nestingWeight
	}
	for _, item := range items {
		c.weight += item.weight()
	}
	return Term{kind: k, c: c}
}

func newSet(members []Term) Term {
	slices.SortFunc(members, compare)
	return newCollection(kindSet, slices.CompactFunc(members, Term.equal))
}

// literalSet makes a set of the members written in a token or a policy.
func literalSet(members []Term) (Term, error) {
	for _, m := range members {
		switch {
		case m.isVariable():
			return Term{}, errNestedVariable
		case m.kind == kindSet:
			return Term{}, errors.New("a set cannot hold a set")
		case m.kind != members[0].kind:
			return Term{}, errors.New("the members of a set must be of one type")
		}
	}
	return newSet(members), nil
}

func literalArray(items []Term) (Term, error) {
	if slices.ContainsFunc(items, Term.isVariable) {
		return Term{}, errNestedVariable
	}
	return newCollection(kindArray, items), nil
}

func newEntry(key, value Term) Term { return newCollection(kindArray, []Term{key, value}) }

func (t Term) key() Term   { return t.c.items[0] }
func (t Term) value() Term { return t.c.items[1] }

func (t Term) isMapKey() bool { return t.kind == kindInteger || t.kind == kindString }

// literalMap keeps the last of the entries that have one key.
func literalMap(entries []Term) (Term, error) {
	for _, e := range entries {
		switch {
		case !e.key().isMapKey():
			return Term{}, errors.New("the key of a map must be a string or an integer")
		case e.value().isVariable():
			return Term{}, errNestedVariable
		}
	}
	slices.Reverse(entries)
	slices.SortStableFunc(entries, func(a, b Term) int { return compare(a.key(), b.key()) })
	return newCollection(kindMap, slices.CompactFunc(entries, func(a, b Term) bool { return a.key() == b.key() })), nil
}

// has reports whether the set t has the member.
func (t Term) has(member Term) bool {
	_, found := slices.BinarySearchFunc(t.c.items, member, compare)
	return found
}

// lookUp returns the key's value in the map t, or null.
func (t Term) lookUp(key Term) (Term, bool) {
	i, found := slices.BinarySearchFunc(t.c.items, key, func(entry, key Term) int { return compare(entry.key(), key) })
	if !found {
		return null, false
	}
	return t.c.items[i].value(), true
}

// asArray returns t itself, unless it is a set in square brackets.
func (t Term) asArray() Term {
	if t.c == nil || t.c.written == nil {
		return t
	}
	return Term{kind: kindArray, c: t.c.written}
}

// alike reads a set in square brackets as an array where it meets one. Otherwise
// `deny if roles(["guest"])` would miss the token that says just that.
func alike(a, b Term) (Term, Term) {
	if a.kind == kindArray || b.kind == kindArray {
		return a.asArray(), b.asArray()
	}
	return a, b
}

// needs33 reports whether t is or holds a value that Datalog 3.3 introduced.
func (t Term) needs33() bool {
	if t.kind == kindSet {
		return slices.ContainsFunc(t.c.items, Term.needs33)
	}
	return t.kind == kindNull || t.c != nil
}
