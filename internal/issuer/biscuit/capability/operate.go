package capability

import (
	"errors"
	"math"
	"slices"
	"strings"
)

// maxJoined is the most bytes in a string made with +.
const maxJoined = 4096

var (
	// try_or recovers from these two, and from no other.
	errTypes      = errors.New("an expression has values of the wrong type")
	errArithmetic = errors.New("an expression overflows or divides by zero")

	errExtern    = errors.New("an expression calls an extern:: function, and this gateway provides none")
	errAmbiguous = errors.New("the gateway's policy compares [...] with an array, which gives one result as a set and another as an array; " +
		`the vendor must rewrite it for arrays, as in .contains("item") or .any(...), with the comment // datalog 3.3`)
	// errAssumed ends an expression that needs a variable of an assumed predicate.
	errAssumed = errors.New("a variable has no value")
)

// An externalFunction answers an extern:: call, of one operand or two.
type externalFunction func(operands ...Term) Term

func (w *world) holds(e *expression) bool {
	result := w.evaluate(e)
	if w.err != nil && errors.Is(w.err, errAssumed) {
		w.err = nil
		return true
	}
	return w.truth(result)
}

// truth reports whether t is true, and fails unless it is a boolean.
func (w *world) truth(t Term) bool {
	if t.kind != kindBool {
		w.fail(errTypes)
	}
	return w.err == nil && t.n == 1
}

// evaluate recurses at most maxOperations deep.
func (w *world) evaluate(e *expression) Term {
	switch {
	case !w.spend(1):
		return Term{}
	case e.operator == opValue && !e.value.isVariable():
		return e.value
	case e.operator == opValue && w.bound&(1<<e.value.n) == 0:
		return w.fail(errAssumed)
	case e.operator == opValue:
		return w.values[e.value.n]
	case e.operator == opTryOr:
		return w.tryOr(e)
	}
	left := w.evaluate(e.left)
	switch {
	case w.err != nil:
		return Term{}
	case e.operator == opUnaryExtern:
		return w.call(e.value.s, left)
	case !e.operator.binary():
		return w.unary(e.operator, left)
	case e.operator.iterates():
		return w.iterate(e, left)
	case e.operator.shortCircuits() && w.truth(left) == (e.operator == opOr):
		return left
	case e.operator.shortCircuits():
		return w.evaluate(e.right)
	}
	return w.binary(e, left, w.evaluate(e.right))
}

// tryOr evaluates the fallback first, so an error in that is never caught.
func (w *world) tryOr(e *expression) Term {
	fallback := w.evaluate(e.right)
	if w.err != nil {
		return Term{}
	}
	result := w.evaluate(e.left)
	if errors.Is(w.err, errTypes) || errors.Is(w.err, errArithmetic) {
		w.err = nil
		w.spend(2)
		return fallback
	}
	return result
}

// iterate runs the closure of any or all on each item, until one decides.
func (w *world) iterate(e *expression, over Term) Term {
	if over.c == nil {
		return w.fail(errTypes)
	}
	decisive := e.operator == opAny
	slot := e.value.n
	w.bound |= 1 << slot
	for _, item := range over.c.items {
		w.values[slot] = item
		if w.truth(w.evaluate(e.right)) == decisive || !w.spend(1) {
			return boolean(decisive)
		}
	}
	return boolean(!decisive)
}

func (w *world) call(name string, operands ...Term) Term {
	function := w.functions[name]
	if function == nil {
		return w.fail(errExtern)
	}
	return function(operands...)
}

func (w *world) unary(o operator, t Term) Term {
	switch {
	case o == opParens:
		return t
	case o == opType:
		return String(kindNames[t.kind])
	case o == opNegate && t.kind == kindBool:
		return boolean(t.n == 0)
	case o == opLength && (t.kind == kindString || t.kind == kindBytes):
		return Integer(int64(len(t.s)))
	case o == opLength && t.c != nil:
		return Integer(int64(len(t.c.items)))
	}
	return w.fail(errTypes)
}

// binary reads a policy's square brackets both ways where they meet an array, and
// fails if that matters, since a `deny if` would otherwise miss without a word.
func (w *world) binary(e *expression, a, b Term) Term {
	if a.c == nil || b.c == nil {
		return w.combine(e, a, b)
	}
	arrayA, arrayB := alike(a, b)
	result := w.combine(e, arrayA, arrayB)
	if w.err != nil || arrayA == a && arrayB == b || e.operator == opPrefix || e.operator == opSuffix || !w.spend(16*(a.weight()+b.weight())) {
		return result
	}
	if asSets := w.combine(e, newSet(slices.Clone(a.c.items)), newSet(slices.Clone(b.c.items))); w.err == nil && asSets != result {
		return w.fail(errAmbiguous)
	}
	return result
}

func (w *world) combine(e *expression, a, b Term) Term {
	o := e.operator
	weight := a.weight() + b.weight()
	switch {
	case !w.spend(weight):
		return Term{}
	case o == opBinaryExtern:
		return w.call(e.value.s, a, b)
	case o == opEqual || o == opNotEqual:
		return boolean(a.equal(b) == (o == opEqual))
	case o == opGet:
		return w.get(a.asArray(), b)
	case o == opContains && a.c != nil && (a.kind != kindSet || b.kind != kindSet):
		return w.contains(a, b)
	case a.kind != b.kind:
		return w.fail(errTypes)
	case o == opStrictEqual || o == opStrictNotEqual:
		return boolean(a.equal(b) == (o == opStrictEqual))
	case a.kind == kindInteger || a.kind == kindDate:
		return w.onNumbers(o, a.kind, a.n, b.n)
	case a.kind == kindString:
		return w.onStrings(e, a.s, b.s)
	case a.kind == kindSet && w.spend(16*weight): // sorting and searching
		return w.onSets(o, a, b)
	case a.kind == kindArray:
		return w.onArrays(o, a.c.items, b.c.items)
	case a.kind == kindBool && o == opEagerAnd:
		return boolean(a.n&b.n == 1)
	case a.kind == kindBool && o == opEagerOr:
		return boolean(a.n|b.n == 1)
	}
	return w.fail(errTypes)
}

// get gives null for an index or a key that is absent.
func (w *world) get(from, key Term) Term {
	switch {
	case from.kind == kindMap && key.isMapKey():
		value, _ := from.lookUp(key)
		return value
	case from.kind != kindArray || key.kind != kindInteger:
		return w.fail(errTypes)
	case key.n < 0 || key.n >= int64(len(from.c.items)):
		return null
	}
	return from.c.items[key.n]
}

// contains looks for one item, which in a map is a key.
func (w *world) contains(in, item Term) Term {
	switch {
	case in.kind == kindArray:
		return boolean(slices.ContainsFunc(in.c.items, item.equal))
	case in.kind == kindMap:
		_, found := in.lookUp(item)
		return boolean(found)
	case item.kind == kindNull || item.c != nil: // as in the official libraries
		return w.fail(errTypes)
	}
	return boolean(in.has(item))
}

func (w *world) onArrays(o operator, a, b []Term) Term {
	switch {
	case o != opPrefix && o != opSuffix:
		return w.fail(errTypes)
	case len(b) > len(a):
		return boolean(false)
	case o == opSuffix:
		a = a[len(a)-len(b):]
	}
	return boolean(slices.EqualFunc(a[:len(b)], b, Term.equal))
}

func (w *world) onStrings(e *expression, a, b string) Term {
	switch e.operator {
	case opPrefix:
		return boolean(strings.HasPrefix(a, b))
	case opSuffix:
		return boolean(strings.HasSuffix(a, b))
	case opContains:
		return boolean(w.spend(len(a)/2) && strings.Contains(a, b))
	case opMatches:
		return boolean(w.spend(8+(len(a)+1)*e.pattern.size) && e.pattern.MatchString(a))
	case opAdd:
		if size := len(a) + len(b); size > maxJoined || !w.spend(2+size/8) {
			return w.fail(errTooMuchWork)
		}
		return String(a + b)
	default:
		return w.fail(errTypes)
	}
}

func (w *world) onSets(o operator, a, b Term) Term {
	outside := func(t Term) bool { return !a.has(t) }
	switch o {
	case opContains:
		return boolean(!slices.ContainsFunc(b.c.items, outside))
	case opIntersection:
		return newSet(slices.DeleteFunc(slices.Clone(b.c.items), outside))
	case opUnion:
		return newSet(slices.Concat(a.c.items, b.c.items))
	default:
		return w.fail(errTypes)
	}
}

func (w *world) onNumbers(o operator, k kind, a, b int64) Term {
	switch {
	case o == opLess:
		return boolean(a < b)
	case o == opGreater:
		return boolean(a > b)
	case o == opLessOrEqual:
		return boolean(a <= b)
	case o == opGreaterOrEqual:
		return boolean(a >= b)
	case k == kindDate:
		return w.fail(errTypes)
	case o == opBitAnd:
		return Integer(a & b)
	case o == opBitOr:
		return Integer(a | b)
	case o == opBitXor:
		return Integer(a ^ b)
	}
	var n int64
	var exact bool
	switch o {
	case opAdd:
		n = a + b
		exact = (n > a) == (b > 0)
	case opSubtract:
		n = a - b
		exact = (n < a) == (b > 0)
	case opMultiply:
		n = a * b
		exact = a == 0 || n/a == b && (a != -1 || b != math.MinInt64)
	case opDivide:
		exact = b != 0 && (b != -1 || a != math.MinInt64)
		if exact {
			n = a / b
		}
	default:
		return w.fail(errTypes)
	}
	if !exact {
		return w.fail(errArithmetic)
	}
	return Integer(n)
}
