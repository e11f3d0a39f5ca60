package browser

import (
	"bytes"
	"errors"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

var testForm = Form{Cookie: "seed", CookiePath: "/", Sessions: []string{"other", "session"}}

// open returns the action and the cookies of a browser that is signed in by the page which shows the form.
func open() (action, seed string) {
	w := httptest.NewRecorder()
	http.SetCookie(w, &http.Cookie{Name: "session", Value: "ada"})
	action = testForm.Action(w, httptest.NewRequest(http.MethodGet, "/", nil), "/page", false)
	return action, "seed=" + w.Result().Cookies()[1].Value
}

func TestFormKnowsItsOwnPosts(t *testing.T) {
	action, seed := open()
	strangers, _ := open()
	own := "Cookie: session=ada; " + seed
	for about, c := range map[string]struct {
		target  string
		headers []string
		want    error
	}{
		"a script":              {"/page", nil, nil},
		"the same host":         {"/page", []string{"Origin: http://example.com"}, nil},
		"a forwarded host":      {"/page", []string{"Origin: http://public.example", "X-Forwarded-Host: public.example"}, nil},
		"a rewritten host":      {action, []string{"Origin: http://public.example", own}, nil},
		"no referrer":           {action, []string{"Origin: null", own}, nil},
		"no token":              {"/page", []string{"Origin: null", own}, ErrCrossSite},
		"no cookie":             {action, []string{"Origin: null"}, ErrCrossSite},
		"a stranger's token":    {strangers, []string{"Origin: null", own}, ErrCrossSite},
		"another session":       {action, []string{"Origin: null", "Cookie: session=bob; " + seed}, ErrCrossSite},
		"another site by proxy": {"/page", []string{"Origin: http://other.example", "X-Forwarded-Host: public.example"}, ErrCrossSite},
		"the browser's word":    {action, []string{"Sec-Fetch-Site: same-site", own}, ErrCrossSite},
	} {
		r := httptest.NewRequest(http.MethodPost, c.target, strings.NewReader("a=1"))
		for _, header := range append(c.headers, "Content-Type: application/x-www-form-urlencoded") {
			name, value, _ := strings.Cut(header, ": ")
			r.Header.Set(name, value)
		}
		if err := testForm.Read(httptest.NewRecorder(), r, r.URL); !errors.Is(err, c.want) || (r.PostForm.Get("a") == "1") != (c.want == nil) {
			t.Errorf("%s: got %v and %v, want the error %v", about, r.PostForm, err, c.want)
		}
	}
}

func TestFormTakesUploadsUpToItsLimit(t *testing.T) {
	for size, want := range map[int]error{100 << 10: nil, 200 << 10: ErrBadForm} {
		var body bytes.Buffer
		parts := multipart.NewWriter(&body)
		_ = parts.WriteField("a", "1")
		file, _ := parts.CreateFormFile("file", "license.lic")
		_, _ = file.Write(make([]byte, size))
		_ = parts.Close()
		r := httptest.NewRequest(http.MethodPost, "/page", &body)
		r.Header.Set("Content-Type", parts.FormDataContentType())
		err := Form{Limit: 128 << 10}.Read(httptest.NewRecorder(), r, r.URL)
		if !errors.Is(err, want) || err != nil && !strings.Contains(err.Error(), "128 KiB") {
			t.Fatalf("%d bytes: got %v, want %v", size, err, want)
		}
		if err == nil && (r.PostForm.Get("a") != "1" || r.MultipartForm.File["file"][0].Size != int64(size)) {
			t.Errorf("got %v", r.MultipartForm)
		}
	}
}
