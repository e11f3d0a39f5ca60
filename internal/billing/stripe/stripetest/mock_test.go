package stripetest_test

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"reflect"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

// A tap stands between the client and stripe-mock. It says that each first page
// has more, so that the client also makes its requests for further pages.
type tap struct {
	mu       sync.Mutex
	requests []*http.Request
}

var lastPage = regexp.MustCompile(`"has_more":\s*false`)

func (p *tap) inspect(r *http.Response) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests = append(p.requests, r.Request)
	if r.Request.URL.Query().Has("starting_after") {
		return nil
	}
	defer r.Body.Close()
	body, err := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(lastPage.ReplaceAll(body, []byte(`"has_more":true`))))
	r.Header.Del("Content-Length")
	return err
}

func (p *tap) take() []*http.Request {
	p.mu.Lock()
	defer p.mu.Unlock()
	requests := p.requests
	p.requests = nil
	return requests
}

func (p *tap) onlyV2() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.requests) == 1 && strings.HasPrefix(p.requests[0].URL.Path, "/v2/")
}

// TestStripeMockAcceptsEveryCall finds the calls by reflection, so a new one is
// covered with no change here. A call is a method that takes a context.
func TestStripeMockAcceptsEveryCall(t *testing.T) {
	d := openAPI(t)
	mock, err := url.Parse(stripetest.StartMock(t))
	if err != nil {
		t.Fatal(err)
	}
	var seen tap
	proxy := httputil.NewSingleHostReverseProxy(mock)
	proxy.ModifyResponse = seen.inspect
	front := httptest.NewServer(proxy)
	defer front.Close()
	client, err := stripeapi.New(front.URL, stripetest.MockKey)
	if err != nil {
		t.Fatal(err)
	}

	calls := 0
	for method, call := range reflect.ValueOf(client).Methods() {
		if call.Type().NumIn() == 0 || call.Type().In(0) != reflect.TypeFor[context.Context]() {
			continue
		}
		calls++
		t.Run(method.Name, func(t *testing.T) {
			defer seen.take()
			var args []reflect.Value
			for in := range call.Type().Ins() {
				args = append(args, sample(t, in))
			}
			results := call.Call(args)
			if seen.onlyV2() {
				t.Log("stripe-mock has no /v2, so only this package's server checks the call")
				return
			}
			objects := objectsIn(t, results)
			requests := seen.take()
			if len(requests) == 0 {
				t.Fatal("the call made no request")
			}
			for _, r := range requests {
				t.Log(r.Method, r.URL.RequestURI())
			}
			reply := d.reply(t, requests[0].Method, requests[0].URL.Path)
			if data := reply.Properties["data"]; data != nil {
				reply = data.Items
			}
			for _, object := range objects {
				if object.IsZero() {
					t.Errorf("the reply has decoded to an empty %s", object.Type())
				}
				for _, fault := range d.checkType(object.Type(), reply, object.Type().Name()) {
					t.Errorf("in Stripe's schema, %s", fault)
				}
			}
		})
	}
	if calls == 0 {
		t.Error("the client has no calls")
	}
}

// sample returns an argument with nothing left empty, so that no optional parameter is left out.
func sample(t *testing.T, of reflect.Type) reflect.Value {
	value := reflect.New(of).Elem()
	switch {
	case of == reflect.TypeFor[context.Context]():
		return reflect.ValueOf(t.Context())
	case of == reflect.TypeFor[time.Time]():
		return reflect.ValueOf(start)
	case of.Kind() == reflect.String:
		value.SetString("sample_123")
	case value.CanInt():
		value.SetInt(1)
	case of.Kind() == reflect.Slice:
		return reflect.Append(value, sample(t, of.Elem()), sample(t, of.Elem()))
	case of.Kind() == reflect.Pointer:
		return sample(t, of.Elem()).Addr()
	case of.Kind() == reflect.Struct:
		for field, member := range value.Fields() {
			member.Set(sample(t, field.Type))
		}
	default:
		t.Fatalf("sample must learn to make a %s", of)
	}
	return value
}

// objectsIn returns the structs among a call's results, and fails on an error or an empty list.
func objectsIn(t *testing.T, results []reflect.Value) (objects []reflect.Value) {
	for _, result := range results {
		if err, ok := reflect.TypeAssert[error](result); ok {
			t.Fatal(err)
		}
	}
	switch result := reflect.Indirect(results[0]); result.Kind() {
	case reflect.Struct:
		return []reflect.Value{result}
	case reflect.Slice:
		for _, element := range result.Seq2() {
			objects = append(objects, element)
		}
	case reflect.Func:
		for element, err := range result.Seq2() {
			objects = append(objects, objectsIn(t, []reflect.Value{element, err})...)
		}
	default:
		return nil
	}
	if len(objects) == 0 {
		t.Fatal("the list is empty")
	}
	return objects[:1]
}
