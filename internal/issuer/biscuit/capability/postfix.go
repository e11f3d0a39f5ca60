package capability

import "slices"

// A token holds an expression as operations for a stack machine. This file
// converts between those and the tree.

// An operand is an entry of the stack.
type operand struct {
	*expression
	closure    bool
	parameters []Term
}

func (d *decoder) expression(raw []byte) *expression {
	return d.tree(each(d.message(raw, listSchema), onlyField, d.operation))
}

func (d *decoder) operation(raw []byte) field { return d.oneOf(raw, operationSchema) }

// tree returns nil after a fault.
func (d *decoder) tree(operations []field) *expression {
	var stack []operand
	for _, f := range operations {
		d.terms++
		switch f.id {
		case operationValue:
			stack = append(stack, operand{expression: leaf(d.term(f.data))})
		case operationClosure:
			stack = append(stack, d.closure(f.data))
		case operationUnary:
			stack = d.reduce(stack, d.operator(f.data, opNegate, opValue))
		case operationBinary:
			stack = d.reduce(stack, d.operator(f.data, opLess, opNegate))
		}
	}
	if len(stack) != 1 || stack[0].closure {
		d.fail(malformed("an expression does not give one value"))
	}
	if d.err != nil {
		return nil
	}
	return stack[0].expression
}

func (d *decoder) closure(raw []byte) operand {
	d.enter()
	defer d.leave()
	m := d.message(raw, closureSchema)
	o := operand{closure: true, expression: d.tree(each(m, closureOperations, d.operation))}
	for _, f := range m {
		if f.id == closureParameters {
			o.parameters = append(o.parameters, variable(d.symbol(f.number)))
		}
	}
	return o
}

// operator reads one of the operators from first up to end, without its operands.
func (d *decoder) operator(raw []byte, first, end operator) *expression {
	m := d.message(raw, operatorSchema)
	e := &expression{operator: first}
	if code := m.get(operatorCode).number; code < uint64(end-first) {
		e.operator += operator(code)
	} else {
		d.fail(ErrNewerDatalog)
	}
	switch {
	case m.has(operatorFunction) != e.operator.external():
		d.fail(malformed("an extern:: call lacks its name, or another operator has one"))
	case e.operator.external():
		e.value = String(d.symbol(m.get(operatorFunction).number))
	}
	return e
}

// reduce moves e's operands from the stack into e, and pushes e.
func (d *decoder) reduce(stack []operand, e *expression) []operand {
	pop := func(closure bool, parameters int) (top operand) {
		if len(stack) == 0 {
			d.fail(malformed("an operator lacks an operand"))
			return top
		}
		top = stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		if top.closure != closure || len(top.parameters) != parameters {
			d.fail(malformed("a closure is missing or misplaced, or has the wrong number of parameters"))
		}
		return top
	}
	switch {
	case e.operator.iterates():
		body := pop(true, 1)
		if d.err == nil {
			e.right = body.expression
			e.value = body.parameters[0]
		}
	case e.operator.binary():
		e.right = pop(e.operator.shortCircuits(), 0).expression
	}
	e.left = pop(e.operator == opTryOr, 0).expression
	return append(stack, operand{expression: e})
}

// operations returns each operation of x as a message.
func (e *encoder) operations(x *expression) [][]byte {
	if x.operator == opValue {
		return [][]byte{dataField(operationValue, e.term(x.value))}
	}
	left := e.operations(x.left)
	var function []byte
	if x.operator.external() {
		function = numberField(operatorFunction, e.symbol(x.value.s))
	}
	if !x.operator.binary() {
		return append(left, dataField(operationUnary, numberField(operatorCode, uint64(x.operator-opNegate)), function))
	}
	right := e.operations(x.right)
	switch {
	case x.operator == opTryOr:
		left = asClosure(nil, left)
	case x.operator.shortCircuits():
		right = asClosure(nil, right)
	case x.operator.iterates():
		right = asClosure(numberField(closureParameters, e.symbol(x.value.s)), right)
	}
	return append(slices.Concat(left, right), dataField(operationBinary, numberField(operatorCode, uint64(x.operator)), function))
}

func asClosure(parameters []byte, body [][]byte) [][]byte {
	return [][]byte{dataField(operationClosure, parameters, repeatedField(closureOperations, body, slices.Clone))}
}
