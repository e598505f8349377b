package eval

import (
	"bytes"
	"image/color"
	"math"
	"strconv"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart. Markers differ as well.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255}, {230, 159, 0, 255},
	{86, 180, 233, 255}, {0, 0, 0, 255}, {130, 130, 130, 255}, {120, 60, 160, 255},
}

const plotWidth, legendWidth, plotHeight, margin = 460, 220, 300, 10

func (f *figure) draw() ([]byte, error) {
	p, legend := plot.New(), plot.NewLegend()
	p.Title.Text = f.Title
	yLabel := f.Y.Label
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 228}, color.Gray{Y: 228}
	p.Add(grid)
	for i, s := range f.Series {
		var points plotter.XYs
		for _, at := range s.points {
			if at.y > 0 || !f.Y.logarithmic {
				points = append(points, plotter.XY{X: at.x, Y: at.y})
			} else {
				yLabel = f.Y.Label + "; zeros not drawn"
			}
		}
		line, markers, err := plotter.NewLinePoints(points)
		if err != nil {
			return nil, err
		}
		line.Color, line.Width = palette[i%len(palette)], 1.3
		markers.Color, markers.Shape, markers.Radius = line.Color, plotutil.Shape(i), 3
		if legend.Add(s.Name, line, markers); len(points) > 0 {
			p.Add(line, markers)
		}
	}
	f.X.fit(&p.X)
	if !f.Y.logarithmic {
		p.Y.Min, p.Y.Max = min(p.Y.Min, 0), max(p.Y.Max, 0)
	}
	if strings.HasSuffix(f.Y.Label, "(0 to 1)") {
		p.Y.Max = 1
	}
	f.Y.fit(&p.Y)
	for _, style := range []*draw.TextStyle{&p.Title.TextStyle, &p.X.Label.TextStyle, &p.Y.Label.TextStyle, &p.X.Tick.Label, &p.Y.Tick.Label, &legend.TextStyle} {
		style.Font.Variant, style.Font.Size = "Sans", 10
	}
	p.Title.TextStyle.Font.Size, p.Title.Padding = 12, margin

	svg := vgsvg.New(plotWidth+legendWidth, plotHeight)
	canvas := draw.New(svg)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	// The library's own labels would squeeze a logarithmic axis.
	upright := p.Y.Label.TextStyle
	upright.Rotation = math.Pi / 2
	canvas.FillText(upright, vg.Point{X: 2 * margin, Y: plotHeight / 2}, yLabel)
	canvas.FillText(p.X.Label.TextStyle, vg.Point{X: plotWidth/2 + 2*margin, Y: margin}, f.X.Label)
	p.Draw(draw.Crop(canvas, 2.5*margin, -legendWidth-margin, 2.5*margin, -margin))
	legend.Top, legend.Left, legend.Padding = true, true, 4
	legend.Draw(draw.Crop(canvas, plotWidth, 0, 0, -4*margin))
	var out bytes.Buffer
	_, err := svg.WriteTo(&out)
	return out.Bytes(), err
}

// fit leaves some room around the data, also where that is a single value or none.
func (a axis) fit(to *plot.Axis) {
	if to.Min > to.Max {
		to.Min, to.Max = 1, 1
	}
	if a.logarithmic {
		to.Min, to.Max, to.Scale, to.Tick.Marker = to.Min/1.15, to.Max*1.15, plot.LogScale{}, plot.TickerFunc(logTicks)
	} else if to.Min == to.Max {
		to.Max++
	}
}

// logTicks are as dense as their labels have room for.
func logTicks(low, high float64) (ticks []plot.Tick) {
	labelled := []float64{1}
	switch decades := math.Log10(high / low); {
	case decades < 0.8:
		labelled = []float64{1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8}
	case decades < 2.8:
		labelled = []float64{1, 2, 5}
	}
	for exponent := int(math.Floor(math.Log10(low))); math.Pow10(exponent) <= high; exponent++ {
		for _, digit := range labelled {
			if value := digit * math.Pow10(exponent); value >= low && value <= high {
				ticks = append(ticks, plot.Tick{Value: value, Label: shortNumber(value)})
			}
		}
	}
	return ticks
}

func shortNumber(value float64) string {
	suffix := ""
	if value >= 1e6 {
		value, suffix = value/1e6, " M"
	} else if value >= 1e3 {
		value, suffix = value/1e3, " k"
	}
	return strconv.FormatFloat(value, 'f', -1, 32) + suffix
}
