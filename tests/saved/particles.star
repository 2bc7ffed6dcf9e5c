# Created by the starfile Python package (version 0.5.13) at 02:37:26 on 20/12/2026


data_optics

loop_
_rlnOpticsGroup #1
_rlnVoltage #2
_rlnSphericalAberration #3
_rlnAmplitudeContrast #4
_rlnImagePixelSize #5
1	300	2.700000	0.100000	8.000000


data_particles

loop_
_rlnImageName #1
_rlnOpticsGroup #2
_rlnDefocusU #3
_rlnDefocusV #4
_rlnDefocusAngle #5
_rlnOriginXAngst #6
_rlnOriginYAngst #7
000001@particles.mrcs	1	24031.953795	23431.953795	44.931783	1.095693	-2.382655
000002@particles.mrcs	1	16692.568398	16092.568398	131.626333	-1.841706	3.503241
000003@particles.mrcs	1	24596.142997	23996.142997	143.517483	-3.672212	-3.241787
000004@particles.mrcs	1	9374.212406	8774.212406	93.898739	-3.867779	-3.960805


