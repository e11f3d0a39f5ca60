package capability

// An expression is a tree. A closure is the operand that its operator runs on
// demand: the right one of &&, ||, any and all, and the left one of try_or.
type expression struct {
	operator operator
	// value is what opValue gives, the parameter of any and all, or the name of
	// an external function as a string.
	value       Term
	left, right *expression
	pattern     *pattern // for matches
}

type operator uint8

// The binary operators have their numbers in a token. So have the unary ones,
// counted from opNegate.
const (
	opLess operator = iota
	opGreater
	opLessOrEqual
	opGreaterOrEqual
	opStrictEqual
	opContains
	opPrefix
	opSuffix
	opMatches
	opAdd
	opSubtract
	opMultiply
	opDivide
	opEagerAnd
	opEagerOr
	opIntersection
	opUnion
	opBitAnd
	opBitOr
	opBitXor
	opStrictNotEqual
	opEqual
	opNotEqual
	opAnd
	opOr
	opAll
	opAny
	opGet
	opBinaryExtern
	opTryOr

	opNegate
	opParens
	opLength
	opType
	opUnaryExtern

	opValue
)

const externPrefix = "extern::"

var operators = [...]struct {
	infix, method string
	version       uint64 // of the first block that may hold it
}{
	opLess:           {infix: "<", version: datalog30},
	opGreater:        {infix: ">", version: datalog30},
	opLessOrEqual:    {infix: "<=", version: datalog30},
	opGreaterOrEqual: {infix: ">=", version: datalog30},
	opStrictEqual:    {infix: "===", version: datalog30},
	opContains:       {method: "contains", version: datalog30},
	opPrefix:         {method: "starts_with", version: datalog30},
	opSuffix:         {method: "ends_with", version: datalog30},
	opMatches:        {method: "matches", version: datalog30},
	opAdd:            {infix: "+", version: datalog30},
	opSubtract:       {infix: "-", version: datalog30},
	opMultiply:       {infix: "*", version: datalog30},
	opDivide:         {infix: "/", version: datalog30},
	opEagerAnd:       {infix: "&&", version: datalog30},
	opEagerOr:        {infix: "||", version: datalog30},
	opIntersection:   {method: "intersection", version: datalog30},
	opUnion:          {method: "union", version: datalog30},
	opBitAnd:         {infix: "&", version: datalog31},
	opBitOr:          {infix: "|", version: datalog31},
	opBitXor:         {infix: "^", version: datalog31},
	opStrictNotEqual: {infix: "!==", version: datalog31},
	opEqual:          {infix: "==", version: datalog33},
	opNotEqual:       {infix: "!=", version: datalog33},
	opAnd:            {infix: "&&", version: datalog33},
	opOr:             {infix: "||", version: datalog33},
	opAll:            {method: "all", version: datalog33},
	opAny:            {method: "any", version: datalog33},
	opGet:            {method: "get", version: datalog33},
	opBinaryExtern:   {method: externPrefix, version: datalog33},
	opTryOr:          {method: "try_or", version: datalog33},
	opNegate:         {version: datalog30},
	opParens:         {version: datalog30},
	opLength:         {method: "length", version: datalog30},
	opType:           {method: "type", version: datalog33},
	opUnaryExtern:    {method: externPrefix, version: datalog33},
	opValue:          {version: datalog30},
}

func (o operator) binary() bool   { return o < opNegate }
func (o operator) external() bool { return o == opUnaryExtern || o == opBinaryExtern }

// iterates reports whether the right operand is a closure with one parameter.
func (o operator) iterates() bool { return o == opAll || o == opAny }

// shortCircuits reports whether the right operand is a closure with no parameter.
func (o operator) shortCircuits() bool { return o == opAnd || o == opOr }

func leaf(t Term) *expression { return &expression{operator: opValue, value: t} }

func apply(o operator, left, right *expression) *expression {
	return &expression{operator: o, left: left, right: right}
}

// walk visits e and all its operands.
func (e *expression) walk(visit func(*expression)) {
	if e != nil {
		visit(e)
		e.left.walk(visit)
		e.right.walk(visit)
	}
}

func (e *expression) String() string {
	o := operators[e.operator]
	switch {
	case e.operator == opValue:
		return e.value.String()
	case e.operator == opNegate:
		return "!" + e.left.String()
	case e.operator == opParens:
		return "(" + e.left.String() + ")"
	case o.infix != "":
		return e.left.String() + " " + o.infix + " " + e.right.String()
	}
	name, argument := o.method, ""
	if e.operator.external() {
		name += escaped(e.value.s)
	}
	if e.operator.iterates() {
		argument = e.value.String() + " -> "
	}
	if e.right != nil {
		argument += e.right.String()
	}
	return e.left.String() + "." + name + "(" + argument + ")"
}
