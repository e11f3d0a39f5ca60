package capability

import (
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
)

const (
	// maxSteps bounds one authorization. A step is about one comparison.
	maxSteps     = 150_000
	bytesPerStep = 64
	maxDerived   = 1000 // facts that rules may add
	maxJoined    = 4096 // bytes in a string made with +
)

var (
	errTooMuchWork = errors.New("the token's rules and checks take too much work")
	errTypes       = errors.New("an expression has values of the wrong type")
	errArithmetic  = errors.New("an expression overflows or divides by zero")
)

// A world evaluates Datalog for one request. The first error stops it for good.
type world struct {
	facts   []Fact
	steps   int
	derived int
	err     error
	// Predicates with these names count as matched, to learn what is missing.
	assumed map[string]bool

	values [maxVariables]Term
	bound  uint32 // a bit for each of values that is set
	stack  []Term
}

func (w *world) spend(steps int) bool {
	w.steps += steps
	if w.steps > maxSteps {
		w.fail(errTooMuchWork)
	}
	return w.err == nil
}

func (w *world) fail(err error) Term {
	if w.err == nil {
		w.err = err
	}
	return Term{}
}

// derive applies the rules until they add nothing.
func (w *world) derive(ruleSets ...[]query) {
	for before := -1; before != len(w.facts) && w.err == nil; {
		before = len(w.facts)
		for _, rules := range ruleSets {
			for i := range rules {
				w.search(&rules[i], 0, true)
			}
		}
	}
}

func (w *world) passes(c check) bool {
	for i := range c {
		if w.search(&c[i], 0, false) {
			return true
		}
	}
	return false
}

// search matches the query's predicates from the given one on. For a rule it
// adds the head for every match; otherwise it reports the first.
func (w *world) search(q *query, from int, rule bool) bool {
	if !w.spend(1) {
		return false
	}
	if from == len(q.body) {
		for _, e := range q.expressions {
			if !w.holds(e) {
				return false
			}
		}
		if rule {
			w.add(q.head)
		}
		return !rule
	}
	p := &q.body[from]
	if w.assumed != nil && w.spend(1+len(p.Name)/bytesPerStep) && w.assumed[p.Name] {
		return w.search(q, from+1, rule)
	}
	bound := w.bound
	for i := range w.facts {
		found := w.unify(p, &w.facts[i]) && w.search(q, from+1, rule)
		w.bound = bound
		if found || w.err != nil {
			return found
		}
	}
	return false
}

func (w *world) unify(p, f *Fact) bool {
	if !w.spend(1+len(p.Name)/bytesPerStep) || len(p.Terms) != len(f.Terms) || p.Name != f.Name {
		return false
	}
	for i, t := range p.Terms {
		if t.kind == kindVariable {
			if bit := uint32(1) << t.n; w.bound&bit == 0 {
				w.values[t.n], w.bound = f.Terms[i], w.bound|bit
				w.steps++
				continue
			}
			t = w.values[t.n]
		}
		if !w.spend(t.weight()) || !t.equal(f.Terms[i]) {
			return false
		}
	}
	return true
}

func (w *world) add(head Fact) {
	for i := range w.facts {
		if w.unify(&head, &w.facts[i]) || w.err != nil {
			return
		}
	}
	w.derived++
	if w.derived > maxDerived || !w.spend(4*len(head.Terms)) {
		w.fail(errTooMuchWork)
		return
	}
	head.Terms = slices.Clone(head.Terms)
	for i, t := range head.Terms {
		if t.kind == kindVariable {
			head.Terms[i] = w.values[t.n]
		}
	}
	w.facts = append(w.facts, head)
}

func (w *world) holds(e expression) bool {
	w.stack = w.stack[:0]
	for i := range e {
		o, top := &e[i], len(w.stack)-1
		switch o.arity {
		case 0:
			t := o.value
			if t.kind == kindVariable {
				if w.bound&(1<<t.n) == 0 {
					return true // it belongs to an assumed predicate
				}
				t = w.values[t.n]
			}
			w.stack = append(w.stack, t)
		case 1:
			w.stack[top] = w.unary(o.unary, w.stack[top])
		default:
			w.stack[top-1] = w.binary(o, w.stack[top-1], w.stack[top])
			w.stack = w.stack[:top]
		}
		if !w.spend(1) {
			return false
		}
	}
	if w.stack[0].kind != kindBool {
		w.fail(errTypes)
	}
	return w.stack[0] == boolean(true)
}

func (w *world) unary(operator pb.OpUnary_Kind, t Term) Term {
	switch {
	case operator == pb.OpUnary_Parens:
		return t
	case operator == pb.OpUnary_Negate && t.kind == kindBool:
		return boolean(t.n == 0)
	case operator == pb.OpUnary_Length && (t.kind == kindString || t.kind == kindBytes):
		return Integer(int64(len(t.s)))
	case operator == pb.OpUnary_Length && t.kind == kindSet:
		return Integer(int64(len(*t.set)))
	}
	return w.fail(errTypes)
}

func (w *world) binary(o *op, a, b Term) Term {
	weight := a.weight() + b.weight()
	switch {
	case !w.spend(weight):
		return Term{}
	case a.kind == kindSet && b.kind != kindSet && o.binary == pb.OpBinary_Contains:
		return boolean(a.has(b))
	case a.kind != b.kind:
		return w.fail(errTypes)
	case o.binary == pb.OpBinary_Equal:
		return boolean(a.equal(b))
	case a.kind == kindString:
		return w.onStrings(o, a.s, b.s)
	case a.kind == kindSet && w.spend(16*weight): // sorting and searching
		return w.onSets(o.binary, a, b)
	case a.kind == kindBool && o.binary == pb.OpBinary_And:
		return boolean(a.n&b.n == 1)
	case a.kind == kindBool && o.binary == pb.OpBinary_Or:
		return boolean(a.n|b.n == 1)
	case a.kind == kindInteger || a.kind == kindDate:
		return w.onNumbers(o.binary, a.kind, a.n, b.n)
	}
	return w.fail(errTypes)
}

func (w *world) onStrings(o *op, a, b string) Term {
	switch o.binary {
	case pb.OpBinary_Prefix:
		return boolean(strings.HasPrefix(a, b))
	case pb.OpBinary_Suffix:
		return boolean(strings.HasSuffix(a, b))
	case pb.OpBinary_Contains:
		return boolean(w.spend(len(a)/2) && strings.Contains(a, b))
	case pb.OpBinary_Regex:
		return boolean(w.spend(8+(len(a)+1)*o.pattern.size) && o.pattern.MatchString(a))
	case pb.OpBinary_Add:
		if size := len(a) + len(b); size > maxJoined || !w.spend(2+size/8) {
			return w.fail(errTooMuchWork)
		}
		return String(a + b)
	default:
		return w.fail(errTypes)
	}
}

func (w *world) onSets(operator pb.OpBinary_Kind, a, b Term) Term {
	outside := func(t Term) bool { return !a.has(t) }
	switch operator {
	case pb.OpBinary_Contains:
		return boolean(!slices.ContainsFunc(*b.set, outside))
	case pb.OpBinary_Intersection:
		return newSet(slices.DeleteFunc(slices.Clone(*b.set), outside))
	case pb.OpBinary_Union:
		return newSet(slices.Concat(*a.set, *b.set))
	default:
		return w.fail(errTypes)
	}
}

func (w *world) onNumbers(operator pb.OpBinary_Kind, k kind, a, b int64) Term {
	switch {
	case operator == pb.OpBinary_LessThan:
		return boolean(a < b)
	case operator == pb.OpBinary_GreaterThan:
		return boolean(a > b)
	case operator == pb.OpBinary_LessOrEqual:
		return boolean(a <= b)
	case operator == pb.OpBinary_GreaterOrEqual:
		return boolean(a >= b)
	case k == kindDate:
		return w.fail(errTypes)
	}
	var n int64
	var exact bool
	switch operator {
	case pb.OpBinary_Add:
		n = a + b
		exact = (n > a) == (b > 0)
	case pb.OpBinary_Sub:
		n = a - b
		exact = (n < a) == (b > 0)
	case pb.OpBinary_Mul:
		n = a * b
		exact = a == 0 || n/a == b && (a != -1 || b != math.MinInt64)
	case pb.OpBinary_Div:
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
