package customers

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"strings"
	"unicode/utf8"
)

// A Call is a method of [Service] under the name by which the commands and the
// console ask for it, with JSON in the body, so that nothing typed is in a URL.
type Call[In, Out any] struct{ Name string }

// The calls.
var (
	CreateCall    = register("create", Service.Create)
	CreateAllCall = register("create_all", Service.CreateAll)
	ShowCall      = register("show", Service.Show)
	ListCall      = register("list", Service.List)
	SetCall       = register("set", Service.Set)
	SuspendCall   = register("suspend", Service.Suspend)
	ResumeCall    = register("resume", Service.Resume)
	ForgetCall    = register("forget", Service.Forget)
	RevokeCall    = register("revoke", Service.Revoke)
	RestoreCall   = register("restore", Service.Restore)
	ReleaseCall   = register("release", Service.Release)
	CreditCall    = register("credit", Service.Credit)
	WithdrawCall  = register("withdraw", Service.Withdraw)
	StatementCall = register("statement", Service.Statement)
	AddKeyCall    = register("key_add", Service.AddKey)
	RevokeKeyCall = register("key_revoke", Service.RevokeKey)
	RotateKeyCall = register("key_rotate", Service.RotateKey)
	SeatsCall     = register("seats", Service.Seats)
	FreeSeatCall  = register("seat_free", Service.FreeSeat)
	LinkCall      = register("link", Service.Link)
	ImportCall    = register("import", Service.Import)
)

var calls = map[string]func(Service, context.Context, []byte) ([]byte, error){}

func register[In, Out any](name string, method func(Service, context.Context, In) (Out, error)) Call[In, Out] {
	calls[name] = func(s Service, ctx context.Context, body []byte) ([]byte, error) {
		in, err := Decode[In](body)
		if err != nil {
			return nil, err
		}
		out, err := method(s, ctx, in)
		if err != nil {
			return nil, err
		}
		return json.Marshal(out)
	}
	return Call[In, Out]{name}
}

// Do makes the call of that name, and returns its JSON.
func (s Service) Do(ctx context.Context, name string, body []byte) ([]byte, error) {
	call := calls[name]
	if call == nil {
		return nil, notFound("this release has no call of that name")
	}
	return call(s, ctx, body)
}

// Decode reads one JSON object, or nothing. It refuses unknown fields, and quotes no value.
func Decode[In any](body []byte) (in In, err error) {
	if !utf8.Valid(body) { // decoding would store a name with its letters replaced
		return in, invalid("the body is not UTF-8; send JSON in that encoding")
	}
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\uFEFF"))))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&in)
	wrongType, isWrongType := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case errors.Is(err, io.EOF):
		return in, nil
	case err == nil:
		if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
			return in, invalid("the body has more after its JSON object")
		}
		return in, nil
	case isWrongType && wrongType.Field != "":
		return in, invalid("%s: want %s", fieldName(wrongType.Field), jsonTypes[wrongType.Type.Kind()])
	}
	const longestField = 24 // and shorter than a key
	if field, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok && len(field) <= longestField {
		return in, invalid("the body has the unknown field %s", field)
	} else if ok {
		return in, invalid("the body has an unknown field")
	}
	return in, invalid("the body is not a JSON object")
}

// fieldName leaves out the names of embedded types, and what a caller has chosen.
func fieldName(path string) string {
	for name := range strings.SplitSeq(path, ".") {
		if name == strings.ToLower(name) {
			return name
		}
	}
	return "a field"
}

var jsonTypes = map[reflect.Kind]string{
	reflect.String: "text", reflect.Bool: "true or false", reflect.Int: "a whole number", reflect.Float64: "a number",
	reflect.Slice: "a list", reflect.Map: "an object", reflect.Struct: "an object",
}
