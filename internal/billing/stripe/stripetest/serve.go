package stripetest

import (
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Request is a call to the API.
type Request struct {
	Method, Path string
	// Form has the parameters of the query and the body.
	Form   url.Values
	Header http.Header
	// Status is that of the reply, or zero if none was to be sent.
	Status int
}

// Requests returns the calls so far whose path has this prefix, in order.
func (s *Server) Requests(pathPrefix string) []Request {
	defer s.lock()()
	return slices.DeleteFunc(slices.Clone(s.requests), func(r Request) bool {
		return !strings.HasPrefix(r.Path, pathPrefix)
	})
}

// A call is what a route sees of a request.
type call struct {
	path, id string
	form     url.Values
}

func (c call) time(name string) (time.Time, *apiError) {
	if !c.form.Has(name) {
		return time.Time{}, missing(name)
	}
	n, err := strconv.ParseInt(c.form.Get(name), 10, 64)
	if err != nil {
		return time.Time{}, invalid(name, "Invalid integer: %s", c.form.Get(name))
	}
	return time.Unix(n, 0).UTC(), nil
}

// matches reports whether a filter is absent or has this value.
func (c call) matches(filter, value string) bool {
	return c.form.Get(filter) == "" || c.form.Get(filter) == value
}

type reply struct {
	status   int // zero closes the connection
	body     []byte
	replayed bool
}

func replyWith(o object, failure *apiError) reply {
	status := http.StatusOK
	if failure != nil {
		status = failure.status
		o = object{"error": failure}
	}
	body, err := json.Marshal(o)
	if err != nil {
		panic(err)
	}
	return reply{status: status, body: body}
}

// An exchange is what is left to do for a request once the lock is released.
type exchange struct {
	reply   reply
	waitFor <-chan struct{} // before the reply, if not nil
	done    func()
}

func (s *Server) serve(route route, w http.ResponseWriter, r *http.Request) {
	if err := r.ParseForm(); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	x := s.begin(route, r)
	if x.waitFor != nil {
		s.wait(r, x.waitFor)
	}
	x.done()
	if x.reply.status == 0 {
		panic(http.ErrAbortHandler)
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Stripe-Version", Version)
	if x.reply.replayed {
		w.Header().Set("Idempotent-Replayed", "true")
	}
	if x.reply.replayed || x.reply.status == http.StatusServiceUnavailable {
		w.Header().Set("Stripe-Should-Retry", "false")
	}
	w.WriteHeader(x.reply.status)
	_, _ = w.Write(x.reply.body) // fails only if the client has left
}

func (s *Server) begin(route route, r *http.Request) exchange {
	defer s.lock()()
	request := Request{Method: r.Method, Path: r.URL.Path, Form: r.Form, Header: r.Header.Clone()}
	fault := NoFault
	if s.faults != nil {
		fault = s.faults(request)
	}
	x := exchange{done: func() {}}
	switch fault {
	case Down:
	case Hang:
		x.waitFor = s.healed
	case RateLimited:
		x.reply = replyWith(nil, errRateLimited)
	case Unavailable:
		x.reply = replyWith(nil, errUnavailable)
	default:
		x.reply, x.done = s.answer(route, r, fault)
		x.waitFor = s.takeHold(request.Path)
	}
	if fault == LostReply {
		x.reply = reply{}
	}
	request.Status = x.reply.status
	s.requests = append(s.requests, request)
	return x
}

func (s *Server) takeHold(path string) <-chan struct{} {
	i := slices.IndexFunc(s.holds, func(h *Hold) bool { return strings.HasPrefix(path, h.pathPrefix) })
	if i < 0 {
		return nil
	}
	h := s.holds[i]
	s.holds = slices.Delete(s.holds, i, i+1)
	close(h.arrived)
	return h.released
}

// An outcome is the first reply under an Idempotency-Key.
type outcome struct {
	at      time.Time
	request string
	reply   reply
}

const maxIdempotencyKey = 255

// answer also returns what to call, without the lock, when the request is no longer in flight.
func (s *Server) answer(route route, r *http.Request, fault Fault) (reply, func()) {
	c := call{path: r.URL.Path, id: r.PathValue("id"), form: r.Form}
	if err := s.check(route, r); err != nil {
		return replyWith(nil, err), func() {}
	}
	done, err := s.beginMetering(c)
	if err != nil {
		return replyWith(nil, err), done
	}
	key := r.Header.Get("Idempotency-Key")
	if r.Method != http.MethodPost || key == "" {
		return s.execute(route, c, fault), done
	}
	request := c.path + "?" + c.form.Encode()
	first := s.outcomes[key]
	switch {
	case first == nil || s.now.Sub(first.at) >= Day:
		first = &outcome{at: s.now, request: request, reply: s.execute(route, c, fault)}
		s.outcomes[key] = first
		return first.reply, done
	case first.request != request:
		return replyWith(nil, errKeyReused), done
	}
	again := first.reply
	again.replayed = true
	return again, done
}

func (s *Server) check(route route, r *http.Request) *apiError {
	if key, bearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer "); !bearer || key != s.Key {
		return badKey(key)
	}
	if version := r.Header.Get("Stripe-Version"); version != Version {
		return invalid("", "Invalid Stripe API version: %q; this server speaks only %s", version, Version)
	}
	if len(r.Header.Get("Idempotency-Key")) > maxIdempotencyKey {
		return invalid("", "Idempotency keys may be at most %d characters long.", maxIdempotencyKey)
	}
	if route.handle == nil {
		err := invalid("", "Unrecognized request URL (%s: %s).", r.Method, r.URL.Path)
		err.status = http.StatusNotFound
		return err
	}
	for name, values := range r.Form {
		if !route.accepts(name) {
			err := invalid(name, "Received unknown parameter: %s", name)
			err.Code = "parameter_unknown"
			return err
		}
		if slices.Contains(values, "") {
			err := invalid(name, "You passed an empty string for '%s'.", name)
			err.Code = "parameter_invalid_empty"
			return err
		}
	}
	return nil
}

const maxExpansionDepth = 4

func (s *Server) execute(route route, c call, fault Fault) reply {
	if fault == ErrorBefore {
		return replyWith(nil, errInternal)
	}
	o, err := route.handle(s, c)
	if fault == ErrorAfter {
		err = errInternal
	}
	for _, path := range array(c.form, "expand") {
		if err == nil && (strings.Count(path, ".") >= maxExpansionDepth || !s.expand(o, path)) {
			err = invalid("expand", "This property cannot be expanded (%s).", path)
		}
	}
	return replyWith(o, err)
}
