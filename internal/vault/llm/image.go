package llm

import (
	"bufio"
	"encoding/base64"
	"encoding/binary"
	"image"
	"image/jpeg"
	"image/png"
	"io"
	"strings"
)

// image counts an inline image by its pixels. If they cannot be read, only the context window bounds it.
func (q *request) image(encoded string) {
	alphabet := base64.StdEncoding
	if strings.ContainsAny(encoded, "-_") { // as Google's Python client writes it
		alphabet = base64.URLEncoding
	}
	width, height := imageSize(base64.NewDecoder(alphabet, strings.NewReader(encoded)))
	if width <= 0 || height <= 0 {
		q.fillsWindow = true
		return
	}
	tiles := func(side int64) int64 { return ((width-1)/side + 1) * ((height-1)/side + 1) }
	// No model is known to take more than a token for 16 by 16 pixels, and Gemini
	// takes up to 2,240 for an image of any size.
	tokens := 2240 + 258*tiles(256)
	if q.api == chat || q.api == responses { // OpenAI's small models count an image many times over
		tokens = max(tokens, 2833+5667*min(tiles(512), 8))
	}
	q.added += min(tokens, maxTokens)
	q.imageBytes += int64(len(encoded))
}

// imageSize reads the header of a PNG, a JPEG or a WebP. It returns zeros for
// anything else, a GIF too, whose frames may be larger than its header says.
func imageSize(from io.Reader) (width, height int64) {
	r := bufio.NewReader(from)
	start, _ := r.Peek(30) // a shorter file is no image
	var config image.Config
	var err error
	switch text := string(start); {
	case len(start) < 30:
	case strings.HasPrefix(text, "\x89PNG"):
		config, err = png.DecodeConfig(r)
	case strings.HasPrefix(text, "\xff\xd8"):
		config, err = jpeg.DecodeConfig(r)
	case text[:4] == "RIFF" && text[8:12] == "WEBP":
		return webPSize(text[12:16], start[20:])
	}
	if err != nil {
		return 0, 0
	}
	return int64(config.Width), int64(config.Height)
}

// webPSize reads the first ten bytes of a WebP's first chunk.
func webPSize(chunk string, data []byte) (width, height int64) {
	at := func(i int) int64 { return int64(binary.LittleEndian.Uint32(data[i:])) }
	const bits14 = 1<<14 - 1
	switch chunk {
	case "VP8 ": // lossy
		return at(6) & bits14, at(6) >> 16 & bits14
	case "VP8L": // lossless
		return at(1)&bits14 + 1, at(1)>>14&bits14 + 1
	case "VP8X": // extended
		return at(3)>>8 + 1, at(6)>>8 + 1
	}
	return 0, 0
}
