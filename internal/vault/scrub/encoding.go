package scrub

import (
	"bufio"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"
	"net/http"
	"strings"
)

// ErrEncoding refuses a body that cannot be searched for keys.
var ErrEncoding = errors.New("the answer has a Content-Encoding other than one layer of gzip or deflate, so it cannot be checked for keys")

// Decompress undoes the Content-Encoding in h, without reading body yet.
func Decompress(h http.Header, body io.Reader) (io.Reader, error) {
	switch strings.ToLower(strings.Join(h.Values("Content-Encoding"), ",")) {
	case "", "identity":
		return body, nil
	case "gzip", "x-gzip":
		return &gzipReader{src: bufio.NewReader(body)}, nil
	case "deflate":
		return &deflateReader{src: bufio.NewReader(body)}, nil
	}
	return nil, ErrEncoding
}

// gzipReader reads one member at a time, because gzip.Reader on its own keeps
// the end of a member until the next one begins.
type gzipReader struct {
	src      *bufio.Reader
	member   gzip.Reader
	inMember bool
}

func (g *gzipReader) Read(p []byte) (int, error) {
	if !g.inMember {
		if err := g.member.Reset(g.src); err != nil {
			return 0, err
		}
		g.member.Multistream(false)
		g.inMember = true
	}
	n, err := g.member.Read(p)
	if errors.Is(err, io.EOF) {
		g.inMember, err = false, nil
	}
	return n, err
}

// deflateReader reads both things that servers call deflate: zlib, and the
// bare stream.
type deflateReader struct {
	src   *bufio.Reader
	plain io.Reader
}

func (d *deflateReader) Read(p []byte) (int, error) {
	if d.plain == nil {
		head, err := d.src.Peek(2)
		if err != nil {
			return 0, err
		}
		if head[0]&0x0f != 8 || (int(head[0])<<8|int(head[1]))%31 != 0 {
			d.plain = flate.NewReader(d.src)
		} else if d.plain, err = zlib.NewReader(d.src); err != nil {
			return 0, err
		}
	}
	return d.plain.Read(p)
}
